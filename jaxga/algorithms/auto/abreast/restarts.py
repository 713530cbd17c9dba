"""Restarts with several epochs under way at once. Each joins the evidence when it ends."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import random
from jaxga.algorithms.auto.abreast.levels import CALM, VACANT, Ladder, earlier_copies, shares
from jaxga.algorithms.auto.abreast.orders import OrderingEvaluator, OrderingTally, Orders, fill
from jaxga.algorithms.auto.epoch import Stages
from jaxga.algorithms.auto.findings import Findings
from jaxga.algorithms.blocks import default_block
from jaxga.algorithms.restarts import Epoch, Restarts, RestartsState
from jaxga.core.evaluator import Evaluator, Tally
from jaxga.core.population import take
from jaxga.pytree import Module, select, static
from jaxga.spaces import Space

MAX_WORKERS = 4_096
_MOST_EPOCHS = 64
_MOST_NUMBERS = 2**22  # in the matrices of all epochs
_EPOCHS_PER_BLOCK = 3  # of workers: with its line searches and its model, an epoch uses a third of a block
_EPOCHS_PER_MISS = 4  # the populations grow once one in so many of the epochs under way has missed
_CROWD = 6  # among so many epochs the shortest end first and agree too easily, so one more must confirm
_SPARE_PASSES = 4  # for steps that evaluate nothing


class Track(Module):
    """One epoch under way. In the state, every array has a row for each."""

    epoch: Epoch
    orders: Orders
    seed: Array
    level: Array
    number: Array  # in the order of their starts
    done: Array


class AbreastState(RestartsState):
    """`epoch` is a copy of the oldest, which may just have ended."""

    tracks: Track
    ladder: Ladder
    legacy: Findings  # what the finished epochs pass on


class Abreast(Restarts):
    """Each step is one round of at most `workers` evaluations.

    Attributes:
        epochs: How many are under way. This and the rest follow from the problem.
        terms: The width of an outcome's terms.
        whole: So many points of one step must be evaluated together.
    """

    algorithm: Stages
    workers: int = static(default=1)
    epochs: int = static(default=0)
    terms: int = static(default=1)
    constraints: int | None = static(default=None)
    whole: int = static(default=0)

    def specialize(self, evaluator: Evaluator) -> "Abreast":
        space, objective = evaluator.space, evaluator.objective
        epochs = 1 + -(-_EPOCHS_PER_BLOCK * self.workers // default_block(space))
        epochs = min(epochs, _MOST_EPOCHS, max(_MOST_NUMBERS // space.size**2, 2))
        # A host function's residuals come in a basis of their own round, in which differences must lie too.
        whole = (space.size + 1) * (objective.has_residuals and not objective.on_device)
        terms = objective.term_count(space) if objective.has_residuals else 1
        fitted = self.replace(
            confirmations=self.confirmations + (epochs >= _CROWD > self.epochs),
            epochs=epochs,
            terms=max(self.workers, whole) if whole else terms,
            constraints=None if evaluator.constraints is None else evaluator.constraint_count,
            whole=whole,
        )
        return Restarts.specialize(fitted, evaluator)

    def block_size(self, space: Space) -> int:
        return max(self.workers, self.whole)

    @property
    def _ends_between_tasks(self) -> bool:
        return False

    def signals(self, state: AbreastState) -> dict[str, Array]:  # type: ignore[override]
        # Any epoch under way can overturn the evidence.
        best = state.epoch.best.replace(cost=jnp.min(_lowest(state)))
        return super().signals(state.replace(epoch=state.epoch.replace(best=best)))

    def init(self, key: Array, space: Space) -> AbreastState:
        """The first step begins all epochs but the first, which has the guesses."""
        alone = super().init(key, space)
        room = self.block_size(space) + max(self.algorithm.widest(space), self.whole)
        legacy, none = alone.epoch.algorithm.findings, jnp.int32(0)
        orders = Orders.empty(room, legacy.optimum, self.terms, self.constraints)
        seed = jax.random.bits(jax.random.fold_in(key, 1), (2,), np.uint32)
        first = Track(alone.epoch, orders, seed, jnp.where(legacy.calm, CALM, none), none, jnp.bool_(False))
        tracks = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (self.epochs, *jnp.shape(leaf))), first)
        tracks = tracks.replace(level=tracks.level.at[1:].set(VACANT))
        ladder = Ladder(legacy.calm.astype(np.int32), none, legacy.calm)
        return AbreastState(**vars(alone), tracks=tracks, ladder=ladder, legacy=legacy)

    def step(  # type: ignore[override]
        self, state: AbreastState, tally: Tally, key: Array, evaluator: Evaluator
    ) -> tuple[AbreastState, Tally]:
        space = evaluator.space

        def one_round(carry: tuple[AbreastState, Array], tally: Tally) -> tuple[Any, Tally]:
            state, tries = carry
            counts = self._shares(state, evaluator)
            orders, tally = fill(
                state.tracks.orders, counts, self.block_size(space), tally, evaluator.remembering()
            )
            state = self._begin(
                state.replace(tracks=state.tracks.replace(orders=orders)),
                jax.random.fold_in(key, tries),
                space,
            )
            # One after another, each epoch pays for its own stage alone.
            tracks, gradients = lax.map(
                lambda own: self._work(own[0], own[1], tally, evaluator), (state.tracks, counts > 0)
            )
            tally = tally.replace(gradients=tally.gradients + jnp.sum(gradients, dtype=np.int32))
            state = self._weigh(state.replace(tracks=tracks), tally, key, evaluator)
            return (state, jnp.where(jnp.any(counts > 0), _SPARE_PASSES, tries + 1)), tally

        # Nothing has been ordered before the first round, nor if all epochs have just ended.
        (state, _), tally = evaluator.repeat(
            lambda carry: carry[1] < _SPARE_PASSES, one_round, (state, jnp.int32(0)), tally
        )
        return state.replace(epoch=_row(state.tracks.epoch, jnp.argmin(state.tracks.number))), tally

    def _shares(self, state: AbreastState, evaluator: Evaluator) -> Array:
        tracks = state.tracks
        waits = state.ladder.waits(tracks.level, earlier_copies(tracks.level, tracks.number))
        waits *= ~state.optima.is_beaten_by(_lowest(state)) | (state.epochs == 0)
        taken_over = self.algorithm.is_taken_over(_row(tracks.epoch.algorithm, 0), evaluator)
        needless = taken_over & (tracks.number[0] == 0) & (tracks.number > 0)
        wanted = tracks.orders.awaited * ~(needless | (tracks.level == VACANT))
        return shares(
            wanted, jnp.lexsort((tracks.number, waits)), self.block_size(evaluator.space), self.whole
        )

    def _begin(self, state: AbreastState, key: Array, space: Space) -> AbreastState:
        """Start an epoch in each vacant place."""

        def start(tracks: Track) -> Track:
            place, (start_key, seed_key) = (
                jnp.argmax(tracks.level == VACANT),
                jax.random.split(jax.random.fold_in(key, jnp.max(tracks.number))),
            )
            level = state.ladder.choose(tracks.level)
            growth = jnp.maximum(level, 0)
            inner = self.algorithm.following(
                state.legacy, level == CALM, start_key, space.without_starts(), growth
            )
            orders = jax.tree.map(jnp.zeros_like, _row(tracks.orders, 0))
            seed, number = jax.random.bits(seed_key, (2,), np.uint32), jnp.max(tracks.number) + 1
            fresh = Track(self._epoch(inner, space), orders, seed, level, number, jnp.bool_(False))
            return jax.tree.map(lambda rows, row: rows.at[place].set(row), tracks, fresh)

        return state.replace(
            tracks=lax.while_loop(lambda tracks: jnp.any(tracks.level == VACANT), start, state.tracks)
        )

    def _work(self, track: Track, served: Array, tally: Tally, evaluator: Evaluator) -> tuple[Track, Array]:
        """Take the steps that have been answered, and then order for those that can be foreseen."""
        ordering = OrderingEvaluator(**vars(evaluator))
        passes = 2 * self.workers // default_block(evaluator.space) + _SPARE_PASSES
        unknown = jax.tree.map(lambda values: jnp.full_like(values, jnp.nan), tally.best.constraints)

        def one_pass(carry: Any) -> Any:
            track, ahead, place, gradients, real, _, number = carry
            # A stage can take over a search only where nothing has been evaluated.
            begun = ((track.number > 0) | (ahead.generation > 0)).astype(np.int32)
            own = OrderingTally(**vars(tally.plain()), orders=track.orders, place=place).replace(
                best=ahead.best.replace(constraints=unknown), evaluations=begun, gradients=jnp.int32(0)
            )
            key = random.stream(track.seed, ahead.generation)
            ahead, fired, after = self._advance(ahead, own, key, key, ordering)
            assert isinstance(after, OrderingTally)
            ahead = ahead.replace(best=after.best.replace(constraints=None))
            real &= ~after.halted
            orders = after.orders.replace(used=jnp.where(real, after.place, after.orders.used))
            track = select(real, track.replace(epoch=ahead, done=fired), track).replace(orders=orders)
            foreseen = self.algorithm.is_foreseeable(ahead.algorithm) & (orders.awaited < self.workers)
            going = jnp.where(real, ~fired, foreseen) & (number < passes)
            return track, ahead, after.place, gradients + real * after.gradients, real, going, number + 1

        none, due = jnp.int32(0), (served | (track.orders.awaited == 0)) & tally.active & ~tally.halted
        start = (track, track.epoch, track.orders.used, none, due, due, none)
        track, _, _, gradients, *_ = lax.while_loop(lambda carry: carry[5], one_pass, start)
        return track, gradients

    def _weigh(self, state: AbreastState, tally: Tally, key: Array, evaluator: Evaluator) -> AbreastState:
        """Add the finished epochs to the evidence, and tell the others."""

        def add(state: AbreastState) -> AbreastState:
            place = jnp.argmax(state.tracks.done)
            track = _row(state.tracks, place)
            findings, level = track.epoch.algorithm.findings, track.level
            found = (state.optima, level, state.distant_rival, None)
            (optima, growth, distant_rival, _), _ = self._conclude(found, tally, track.epoch, key, evaluator)
            legacy = state.legacy.after(findings).replace(record=jnp.min(optima.costs))
            patience = max(self.epochs // _EPOCHS_PER_MISS, 1)
            ladder = state.ladder.after(level, growth > level, findings.overtook, patience)
            tracks = _with_findings(state.tracks, lambda own: own.hearing(legacy, findings.overtook))
            return state.replace(
                tracks=tracks.replace(
                    level=tracks.level.at[place].set(VACANT), done=tracks.done.at[place].set(False)
                ),
                ladder=ladder.replace(calm=ladder.calm & legacy.calm),
                legacy=legacy,
                optima=optima,
                epochs=state.epochs + 1,
                distant_rival=distant_rival,
            )

        rugged = state.rugged | jnp.any(state.tracks.epoch.algorithm.findings.rugged)
        state = lax.while_loop(lambda state: jnp.any(state.tracks.done), add, state)
        tracks = _with_findings(state.tracks, lambda own: own.replace(rugged=own.rugged | rugged))
        return state.replace(tracks=tracks, rugged=rugged)


def _row(tree: Any, place: Any) -> Any:
    return jax.tree.map(lambda rows: take(rows, place), tree)


def _lowest(state: AbreastState) -> Array:
    """Each epoch's best cost. Under noise that is a lucky draw, and tells nothing."""
    telling = (state.tracks.level != VACANT) & ~state.legacy.met_noise
    return jnp.where(telling, state.tracks.epoch.best.cost, jnp.inf)


def _with_findings(tracks: Track, change: Callable[[Findings], Findings]) -> Track:
    inner = tracks.epoch.algorithm
    inner = inner.replace(findings=jax.vmap(change)(inner.findings))
    return tracks.replace(epoch=tracks.epoch.replace(algorithm=inner))
