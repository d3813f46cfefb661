"""NumPyro's NUTS on the collapsed model.

`MCMC.run` compiles on every call. Here one compiled segment of the chain serves every number of
draws, chains and warm-up steps, so a model compiles once per bucket of counts.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.arms import Arms, as_arms
from ..model.arrays import Array, blocks, float64, in_threads
from ..model.history import History
from ..model.likelihood import Data, trials_of
from ..model.model import Model
from ..model.structure import nan_gradient
from .chains import Chain, Stride, rescaled, start_tuning, walk
from .diagnostics import Diagnostics, diagnose, mixing, short_mixing
from .fit import Fit, FitError, SampledFit
from .keys import keys_from
from .method import FULL, Length, Method
from .modes import MIRROR_DRAWS, has_mirror, two_mode_arms
from .refits import Sampler
from .target import Group, Target, frame_of, target_of

_SEGMENT = 64
_first_tuning = jax.jit(start_tuning)


class Nuts(Sampler):
    name = "nuts"

    @property
    def acceptance(self) -> float:
        """Priors other than Beta may have funnels, which need smaller steps."""
        return 0.85 if self.model.shapes else 0.95

    def fit(self, history: History, rng: np.random.Generator, default: Length = FULL) -> Fit:
        length = self.length.otherwise(default)
        run = partial(_run_chain, self, trials_of(history, self.model.noisy), length)
        records = in_threads(run, rng.integers(2**63, size=length.chains))
        record = jax.tree.map(lambda *parts: np.stack(parts), *records)
        arms, latent = record.pop("sites")
        fit = SampledFit(as_arms("the prior's result", arms), latent, record)
        fit.diagnostics = found = diagnose(fit.arms, record["diverging"], mixing)
        if not self.model.shapes:
            fit.diagnostics = found._replace(two_modes=two_mode_arms(self.model, fit, history))
        return fit

    def _refit_length(self, n: int) -> Length:
        draws, warmup = (56, 16) if self.model.independent else (80, 40)
        return self.length.otherwise(Length(max(draws, n), 1, warmup))

    def cold(self) -> Chain:
        frames = frame_of(self.unit)[:, None].repeat(self._refit_length(1).chains, axis=1)
        return Chain(frames[0], frames[1] ** 2, np.full(frames.shape[1], 0.5))

    def refit(
        self, group: Group, warm: Chain, keys: Array, attempt: Array, n: int
    ) -> tuple[Chain, Arms, Diagnostics]:
        """Adapt the mass matrix, then the step size, then draw. A retry thins longer chains."""
        draws, chains, warmup = self._refit_length(n)
        # A group waits for its deepest tree, and one arm's posterior is crossed in a few steps.
        short = self.model.independent and self.length == Length()
        depth = min(self.unit.size, 3) if short else 7
        thinning, rate = 2**attempt, 1 - (1.05 - self.acceptance) / 2**attempt
        steps = thinning * np.array([warmup // 2, warmup - warmup // 2, draws])

        def run(target: Target, chain: Chain, key: Array) -> tuple[Chain, dict[str, Array]]:
            def stage(chain: Chain, i: Array) -> tuple[Chain, dict[str, Array]]:
                stride = Stride(steps[i], jnp.where(i < 2, rate, 0), 0.2, thinning)
                tuning, mine = start_tuning(jnp.log(chain.step_size)), jax.random.fold_in(key, i)
                chain, _, record = walk(target, chain, tuning, mine, stride, draws, depth)
                new = rescaled(chain, record, np.arange(draws)[:, None] < warmup // 2)
                return jax.tree.map(partial(jnp.where, i == 0), new, chain), record

            chain, records = jax.lax.scan(stage, chain, jnp.arange(3))
            return chain, jax.tree.map(lambda x: x[-1], records)

        def one(target: Target, warm: Chain, key: Array) -> tuple[Chain, Arms, Diagnostics]:
            warm, record = jax.vmap(partial(run, target))(warm, jax.random.split(key, chains))
            arms = jax.vmap(jax.vmap(target.model.density))(record["position"]).arms
            found = diagnose(arms, record["diverging"], short_mixing)

            def spaced(n: int) -> Arms:
                at = np.divmod(np.linspace(chains * draws - 1, 0, n).astype(int), draws)
                return jax.tree.map(lambda x: x[at] + 0 * record["lp"][at][:, None], arms)

            if not target.model.shapes:
                mirrored = has_mirror(spaced(MIRROR_DRAWS), target.log_likelihood)
                found = found._replace(two_modes=mirrored)
            return warm, spaced(n), found

        return group.each(one, warm, keys)


def nuts_seconds(history: History, method: Method) -> float:
    """A rough forecast for two cores. The leapfrog steps per draw grow slowly with the arms."""
    draws, chains, warmup = method.length.otherwise(FULL)
    gradients = chains * (draws + warmup) * 6 * history.n_arms**0.25
    trials = trials_of(history, method.model.noisy)
    return gradients * trials.memory.rest.size * (trials.bits + 30 * method.model.noisy) * 6e-9


@partial(jax.jit, static_argnames="model")
def _segment(
    model: Model, trials: Data, chain: Chain, tuning: Any, seed: Array, stride: Stride
) -> tuple[Chain, Any, dict[str, Any]]:
    target, key = target_of(model, trials), keys_from(seed)
    chain, tuning, record = walk(target, chain, tuning, key, stride, _SEGMENT, depth=10)
    points = jax.vmap(model.density)(record["position"])
    return chain, tuning, record | {"sites": (points.arms, points.others)}


def _walk(
    model: Model, trials: Data, chain: Chain, rng: np.random.Generator, n: int, rate: float = 0
) -> tuple[Chain, dict[str, Any]]:
    """Take any number of steps, and return the chain and the record of each."""
    tuning = jax.tree.map(np.asarray, _first_tuning(np.log(2 * chain.step_size)))
    records = []
    for block in blocks(n, _SEGMENT):
        stride = Stride(block.stop - block.start, float(rate))
        found = _segment(model, trials, chain, tuning, rng.random(), stride)
        chain, tuning, record = jax.tree.map(np.asarray, found)
        records.append(record)
    if rate:
        chain = chain._replace(step_size=np.exp(tuning[1]))
    return chain, jax.tree.map(lambda *rows: np.concatenate(rows)[:n], *records)


def _windows(warmup: int) -> list[int]:
    """Doubling windows that each refit the mass matrix, then one for the step size alone."""
    left, size, windows = warmup - max(warmup // 5, 20), 10, []
    while left >= size:
        windows.append(size if left >= 3 * size else left)
        left, size = left - windows[-1], 2 * size
    return [*windows, warmup - sum(windows)]


def _first_chain(model: Model, trials: Data, rng: np.random.Generator) -> Chain:
    for _ in range(50):
        chain = Chain(rng.uniform(-2, 2, model.size), np.ones(model.size), np.array(0.1))
        record = _walk(model, trials, chain, rng, 1)[1]
        if np.isfinite(record["lp"]).all() and np.isfinite(record["gradient"]).all():
            return chain
    raise FitError(
        nan_gradient(model)
        or "NUTS found no starting point with a finite density and gradient; "
        "check that the prior gives these data a positive probability"
    )


def _run_chain(method: Nuts, trials: Data, length: Length, seed: int) -> dict[str, Any]:
    model, rng = method.model, np.random.default_rng(seed)
    with float64():
        trials = jax.device_put(trials)
        chain = _first_chain(model, trials, rng)
        *windows, last = _windows(length.warmup)
        for window in windows:
            chain = rescaled(*_walk(model, trials, chain, rng, window, method.acceptance))
        if last:
            chain = _walk(model, trials, chain, rng, last, method.acceptance)[0]
        record = _walk(model, trials, chain, rng, length.draws)[1]
    if not np.isfinite(record["lp"]).all():
        raise FitError("NUTS reached a point of zero or undefined density; check the prior")
    del record["position"], record["gradient"]
    return record
