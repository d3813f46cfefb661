"""The methods by name, and which can use a prior."""

from collections.abc import Callable
from typing import TypeAlias

from ..model.arms import Arms
from ..model.checks import as_choice, as_optional_count
from ..model.gaps import counts_of
from ..model.history import History, is_separate
from ..model.model import Model
from ..model.priors import Prior
from ..model.rules import Rules
from .conjugate import separates
from .exact import Exact
from .guides import Laplace, Svi
from .method import Length, Method
from .nuts import Nuts
from .own import OwnMethod
from .pooled import Pooled
from .quadrature import Quadrature

MethodChoice: TypeAlias = str | Callable[[History, int, int], Arms]

# The first that accepts a prior is its default.
_KINDS: tuple[type[Method], ...] = Exact, Pooled, Nuts, Quadrature, Laplace, Svi
METHODS = {kind.name: kind for kind in _KINDS}


def as_method(
    prior: Prior,
    n_arms: int,
    method: MethodChoice,
    draws: int | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    data: History | Rules | None = None,
) -> Method:
    """Check a prior, and that `method` can use it on these `data`, or on those of these rules."""
    length = Length(
        as_optional_count("draws", draws, least=4),
        as_optional_count("chains", chains),
        as_optional_count("warmup", warmup, least=0),
    )
    if callable(method):
        return OwnMethod(Model(prior, n_arms), length, method)
    as_choice("method", method, ("auto", *METHODS))
    model = Model(prior, n_arms)
    if not (usable := usable_methods(model, data)):
        raise ValueError(
            f"no built-in method can use this prior, because {model.obstacle}. Make its sites all "
            "continuous (MixtureSameFamily sums a choice out), or all finite choices of single "
            "arms; or give a sampler of your own as method="
        )
    if method not in ("auto", *usable):
        raise ValueError(
            f"method '{method}' needs {METHODS[method].needs}; with this prior use "
            + " or ".join(map(repr, usable))
        )
    return METHODS[usable[0] if method == "auto" else method](model, length)


def usable_methods(model: Model, data: History | Rules | None = None) -> list[str]:
    usable = [name for name, kind in METHODS.items() if kind.accepts(model)]
    usable.sort(key=lambda name: not METHODS[name].is_default(model))
    if isinstance(data, History):
        seen = is_separate(data) and separates(model.shapes or {}, counts_of(data))
    else:
        seen = data is not None and data.see == "all"
    return list(dict.fromkeys([Quadrature.name, *usable])) if seen and model.shapes else usable
