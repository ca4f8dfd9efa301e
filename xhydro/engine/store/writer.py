"""A run into a store, one window at a time.

Workers write a window's results and its carry; then the journal commits both. Whatever a kill leaves
beyond the journal is written again, with the same bits, by the run that resumes.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import xarray as xr

from xhydro.engine.plan import Plan
from xhydro.engine.store.arrays import CHECKPOINTS, Store, check_ours
from xhydro.engine.store.dask_internals import PARCELS, Scheduler
from xhydro.engine.store.filesystem import Location, sole_writer
from xhydro.engine.store.open import Journal, damage_report, lost_files
from xhydro.engine.store.resume import checksums, identity_of, resume, state_checksum, state_checksums
from xhydro.errors import XhydroWarning
from xhydro.progress import Counter, Report, counter

_FAILURES = "The solver did not converge"


def stream(
    plan: Plan, location: Location, *, overwrite: bool, progress: bool | Report, remarks: Sequence[str]
) -> None:
    """Start, resume or extend the store. ``remarks`` are the warnings that it should record."""
    with location.writing():
        check_ours(location)
    with sole_writer(location) as confirm:
        with location.writing():
            store, scheduler = Store(location), Scheduler(location)
        resumed = bool(store.journal.identity) and not overwrite
        lost = lost_files(location, store.journal, bookkeeping=True) if resumed else []
        offset = resume(store, plan, scheduler, lost) if resumed else 0
        steps = offset + len(plan.timeline)
        if resumed and not lost and steps == store.journal.steps and store.is_finished():
            location.remove(PARCELS)
            return
        if lost:
            # No earlier checkpoint is kept from which the lost windows alone could be run.
            message = f"{damage_report(location, lost)}. It is repaired by running it again."
            warnings.warn(message, XhydroWarning, stacklevel=3)
        with counter("Running", progress=progress) as count:
            if lost or not resumed:
                _create(store, plan, scheduler, repair=bool(lost))
            store.journal.warnings = list(dict.fromkeys([*store.journal.warnings, *remarks]))
            if resumed:
                with location.writing():
                    store.reopen(steps, plan.timeline.seconds, plan.periods)
            _Writer(plan, store, scheduler, confirm, offset, count).write()


def _create(store: Store, plan: Plan, scheduler: Scheduler, repair: bool) -> None:
    if store.journal.steps_done:
        # Forcing that fails at once must not cost the old result.
        scheduler.compute([checksums(plan.weather_in(plan.windows()[0]), "time")])
    if store.journal.names and plan.restart is not None:
        # The state may come from the very store that is about to be replaced.
        plan.restart = plan.restart.compute()
    journal = Journal(
        identity=identity_of(plan),
        chunks=plan.chunks,
        first_second=plan.timeline.first_second,
        steps=len(plan.timeline),
        start_steps=plan.start_steps,
    )
    template = template_of(plan)
    with store.location.writing():
        store.create(template, journal, repair)


def template_of(plan: Plan) -> xr.Dataset:
    """The whole result with no values, and in each variable's encoding the chunks that tasks give."""
    results, carry = plan.advance(plan.cold_start(), plan.windows()[0])

    def empty(array: xr.DataArray) -> xr.Variable:
        sizes = {**array.sizes, "time": len(plan.timeline)}
        chunks = {**dict(zip(array.dims, array.data.chunksize, strict=True)), "time": plan.chunks["time"]}
        for dim, periods in plan.periods.items():
            sizes[dim], chunks[dim] = len(periods), periods.usual_count(plan.chunks["time"])
        values = dask.array.empty([sizes[dim] for dim in array.dims], chunks=-1, dtype=array.dtype)
        return xr.Variable(array.dims, values, array.attrs, {"chunks": tuple(map(chunks.get, array.dims))})

    parts = [xr.Dataset({name: empty(array) for name, array in part.items()}) for part in (results, carry)]
    return plan.describe(*parts)


@dataclass
class _Writer:
    plan: Plan
    store: Store
    scheduler: Scheduler
    confirm: Callable[[], None]
    offset: int  # the store's step at which the plan's forcing starts
    count: Counter

    def write(self) -> None:
        plan, journal = self.plan, self.store.journal
        spinup = [] if journal.steps_done else plan.spinup_windows
        lengths = [window.stop - window.start for window in spinup]

        def tell() -> None:
            spun = sum(lengths[: max(journal.start_stages_done - 1, 0)])
            self.count.update(spun + journal.steps_done, sum(lengths) + journal.steps)

        tell()
        if not journal.start_stages_done:
            self._start()
        for window in spinup[journal.start_stages_done - 1 :]:
            with self.count.computing(window.stop - window.start):
                self._spin_up(window, last=journal.start_stages_done == len(spinup))
            tell()
        while journal.steps_done < journal.steps:
            self._advance()
            tell()
        self._finish()

    def _start(self) -> None:
        restarted = self.plan.restart is not None
        if not restarted:
            # While one worker read the reference climate, the others would pile up the first year's weather.
            self.plan.reference = list(dask.compute(*self.plan.reference))
        journal, carry = self.store.journal, self.plan.cold_start().drop_vars("solver_failures")
        extra = [state_checksums(carry), *([state_checksums(self.plan.given_start())] if restarted else [])]
        # No checksums of the forcing are needed for a given state, but one step's do no harm.
        window = slice(0, 1) if restarted else self.plan.first_year
        values = self._compute(carry, "start_0", window, extra)
        journal.first_state = state_checksum(values[0])
        journal.state_checksum = state_checksum(values[1]) if restarted else ""
        journal.start_stages_done = 1
        self._commit("start_0")

    def _carry(self) -> xr.Dataset:
        carry = self.store.carry()
        if "routing_state" in carry and self.plan.routed_cells < self.plan.basin.sizes["cell"]:
            # Every block of cells needs it. Dask would read it last, and hold all the runoff until then.
            carry["routing_state"] = carry["routing_state"].compute()
        return carry

    def _spin_up(self, window: slice, last: bool) -> None:
        journal = self.store.journal
        carry = self.plan.advance(self._carry(), window, keep=False)[1]
        name = f"start_{journal.start_stages_done}"
        self._compute(self.plan.end_spinup(carry) if last else carry, name, window, [])
        journal.start_stages_done += 1
        self._commit(name)

    def _advance(self) -> None:
        journal, size = self.store.journal, self.plan.chunks["time"]
        # A window ends with its chunk, also where an extension starts inside one.
        first, last = journal.steps_done, min((journal.steps_done // size + 1) * size, journal.steps)
        window = slice(first - self.offset, last - self.offset)
        results, carry = self.plan.advance(self._carry(), window)
        periods = self.plan.periods.items()
        origins = {"time": first} | {dim: each.at(window.start) for dim, each in periods}
        with self.count.computing(last - first):
            self._compute(carry, f"step_{last}", window, self.store.writes(results, first=origins))
        journal.periods_done = {dim: each.at(window.stop) for dim, each in periods}
        journal.steps_done = last
        self._commit(f"step_{last}")

    def _compute(self, carry: xr.Dataset, name: str, window: slice, others: list[Any]) -> list[Any]:
        """Write a checkpoint and the checksums of the window's forcing, and give the values of ``others``."""
        store = self.store
        with store.location.writing():
            writes = store.checkpoint_writes(carry, f"{CHECKPOINTS}/{name}")
        sums, *values = self.scheduler.compute(
            [checksums(self.plan.weather_in(window), "time"), *others, *writes]
        )
        with store.location.writing():
            self.confirm()
            store.add_checksums(self.offset + window.start, sums)
        store.journal.carried = list(map(str, carry.data_vars))
        return values

    def _commit(self, name: str) -> None:
        with self.store.location.writing():
            self.store.commit(f"{CHECKPOINTS}/{name}")

    def _finish(self) -> None:
        store, journal, carry = self.store, self.store.journal, self.store.carry()
        with store.location.writing():
            writes = store.final_writes(carry) if journal.checkpoint else []
        failures = self.scheduler.compute([carry["solver_failures"].data.sum(), *writes])[0].item()
        journal.warnings = [text for text in journal.warnings if not text.startswith(_FAILURES)]
        if failures:
            journal.warnings.append(
                f"{_FAILURES} in {failures:.0f} column-steps of the run; 'solver_failures' shows the cells."
            )
        with store.location.writing():
            self.confirm()
            store.commit("")
            store.finish(str(self.plan.timeline.end))
        if failures:
            warnings.warn(journal.warnings[-1], XhydroWarning, stacklevel=5)
