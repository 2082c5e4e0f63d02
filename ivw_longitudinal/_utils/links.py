"""Link functions with their parameters, as values that can be stored."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from ..errors import ModelError


@dataclass(frozen=True)
class Link:
    """A link class of statsmodels and its arguments; or, unless `known`, only a class's name."""

    name: str = "Identity"
    arguments: tuple[Any, ...] = ()
    keywords: dict[str, float] = field(default_factory=dict)
    known: bool = True

    def __str__(self) -> str:
        parts = [*map(repr, self.arguments), *(f"{k}={v!r}" for k, v in self.keywords.items())]
        return f"{self.name}({', '.join(parts)})" if parts else self.name

    @property
    def inverse(self) -> Callable[[NDArray[Any]], NDArray[Any]]:
        """The mean as a function of the linear predictor."""
        return (lambda eta: eta) if self == Link() else self._built().inverse

    @property
    def forward(self) -> Callable[[NDArray[Any]], NDArray[Any]]:
        """The linear predictor as a function of the mean."""
        return (lambda mean: mean) if self == Link() else self._built()

    def _built(self) -> Any:
        from statsmodels.genmod.families import links

        kind = getattr(links, self.name, None)
        if not (self.known and isinstance(kind, type) and issubclass(kind, links.Link)):
            raise ModelError(
                f"The link {self.name!r} is not one of statsmodels' own, so a fit cannot keep its "
                "inverse. Use scale='link', and apply the inverse yourself."
            )
        if kind is links.CDFLink and self.arguments:
            name, *shape = self.arguments
            return kind(_distribution(name)(*shape, **self.keywords))
        return kind(*self.arguments, **self.keywords)


def _distribution(name: Any) -> Any:
    from scipy import stats

    found = getattr(stats, str(name), None)
    return found if isinstance(found, stats.rv_continuous) else None


def as_link(link: Any) -> Link:
    """Describe a statsmodels link, or text such as ``Power(0.5)``, which is not evaluated."""
    if isinstance(link, str):
        try:
            call = ast.parse(link, mode="eval").body
            if not isinstance(call, ast.Call):
                return Link(link)
            keywords = {str(k.arg): ast.literal_eval(k.value) for k in call.keywords}
            return Link(ast.unparse(call.func), tuple(map(ast.literal_eval, call.args)), keywords)
        except SyntaxError, ValueError:
            return Link(link, known=False)
    from statsmodels.genmod.families import links

    name = type(link).__name__
    if type(link) is not getattr(links, name, None):
        return Link(name, known=False)
    if name in ("Power", "NegativeBinomial", "nbinom"):
        return Link(name, (float(link.power if name == "Power" else link.alpha),))
    if name != "CDFLink":
        return Link(name)
    family = getattr(link.dbn, "dist", link.dbn)
    if type(family) is not type(_distribution(getattr(family, "name", None))):
        return Link(name, known=False)
    shape, keywords = getattr(link.dbn, "args", ()), getattr(link.dbn, "kwds", {})
    return Link(name, (family.name, *map(float, shape)), {k: float(v) for k, v in keywords.items()})


def inverse_of(link: Any) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """The inverse of a link, which may be given by name."""
    return as_link(link).inverse if isinstance(link, str) else link.inverse
