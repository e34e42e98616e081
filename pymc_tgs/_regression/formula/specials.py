"""The parts of a formula that are no terms, as R and Bambi write them. formulaic knows none."""

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate

_PIECE = re.compile(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|`[^`]*`|.""", re.S)
_CALL = re.compile(r"([\w.]+)\s*\((.*)\)", re.S)
_SLOPES_ADVICE = """Write that model by hand, and TemperedGibbs() will still be fast:

    with pm.Model():
        gamma = pm.Bernoulli("gamma", 0.2, shape=X.shape[1])
        beta = pm.Normal("beta", 0, 1, shape=X.shape[1])
        slope = pm.HalfNormal("sd") * pm.Normal("z", shape=group.max() + 1)
        predictor = pm.Normal("intercept", 0, 10) + X @ (gamma * beta) + slope[group] * x
        ...  # the likelihood
        idata = pm.sample(step=pymc_tgs.TemperedGibbs())"""
_STRATA = (
    "is not supported. Adjust for it with covariates=, or write the likelihood by hand as a "
    "pm.Potential, under which TemperedGibbs() is still fast."
)
_FRAILTY = "is not supported. Write (1 | group) for a random intercept of each cluster."
_SPLINE = "is not supported. Write bs(x, df=4) for a spline."
_UNSUPPORTED = {
    **dict.fromkeys(("strata", "tt"), _STRATA),
    **dict.fromkeys(("cluster", "frailty", "Error"), _FRAILTY),
    **dict.fromkeys(("s", "te", "ns", "pspline", "rcs"), _SPLINE),
}


@dataclass
class Specials:
    """Offsets, trials, events and random intercepts, as code in the spelling of the parser."""

    rest: str = ""  # the formula without them
    family: str | None = None  # that its response implies
    rows: dict[str, list[str]] = field(default_factory=dict)  # by argument: the code to add up
    groupings: list[tuple[str, ...]] = field(default_factory=list)


def split_specials(formula: str, is_defined: Callable, spell: Callable) -> Specials:
    """Functions that the caller has defined keep their meaning. ``spell`` is for messages."""
    found, sides = Specials(formula), [text for _, text in _split(formula, "~")]
    if len(sides) != 2:
        return found
    response, kept = _response(sides[0].strip(), found, is_defined, spell), []
    for sign, written in _split(sides[1], "+-"):
        name, inside = _call(text := written.strip())
        if name in _UNSUPPORTED and not is_defined(name):
            raise ValueError(f"{spell(text)} in the formula {_UNSUPPORTED[name]}")
        if name == "offset" and not is_defined(name):
            if sign == "-":  # R would add it all the same
                raise ValueError(
                    f"The formula subtracts {spell(text)}. Write + offset(-({spell(inside)})) to "
                    "subtract its value, or leave it out."
                )
            found.rows.setdefault("offset", []).append(inside)
        elif name == "" and sign != "-" and len(parts := list(_split(inside, "|"))) > 1:
            found.groupings += _groupings(parts[0][1], parts[-1][1], spell(text))
        elif len(list(_split(text, "|"))) > 1:
            raise ValueError(
                "A random intercept goes in parentheses, as in 'y ~ x + (1 | group)'. The formula "
                f"has {spell(text)!r}."
            )
        else:
            _refuse_power(text, spell)
            intercepts: list[str] = []
            kept.append(sign + (written if sign == "-" else _lift_intercepts(written, intercepts)))
            if text not in ("0", "1") and _has_intercept(kept[-1]):
                raise ValueError(
                    f"{spell(text)} in the formula has a 0 or 1 among its terms. Leave that out, "
                    "and begin the right side with '0 +' if you want no intercept."
                )
            kept += intercepts
    found.rest = f"{response} ~ {''.join(kept).strip().removeprefix('+') or 1}"
    return found


def _lift_intercepts(text: str, lifted: list[str]) -> str:
    """As in R, a 0 or 1 in parentheses is about the whole formula, and is crossed with nothing."""
    out = ""
    for operator, part in _split(text, "+-:*/"):
        name, inside = _call(part.strip())
        summands = [(sign or "+", s.strip()) for sign, s in _split(inside, "+-") if s.strip()]
        others = "".join(sign + s for sign, s in summands if s not in ("0", "1"))
        if name == "" and others:
            lifted += [sign + s for sign, s in summands if s in ("0", "1")]
            part = f"({others.removeprefix('+')})"
        out += operator + part
    return out


def _has_intercept(text: str) -> bool:
    """Deeper in, or crossed, R and formulaic read it differently."""
    bases = (next(_split(part, "^"))[1] for _, part in _split(text.replace("**", "^"), "+-:*/"))
    calls = (_call(base.strip()) for base in bases)
    return any(
        _has_intercept(inside) if name == "" else name is None and inside in ("0", "1")
        for name, inside in calls
    )


def _refuse_power(text: str, spell: Callable) -> None:
    """Outside a call, a power crosses terms. Of one variable it would be that variable."""
    for _, part in _split(text.replace("**", "^"), ":*/"):
        (_, base), *exponents = _split(part, "^")
        if exponents and not _has_several_terms(base):
            power = spell(part.strip()).replace("^", "**")
            raise ValueError(f"{power} in the formula is no power. Write I({power}) for that.")


def _has_several_terms(text: str) -> bool:
    name, inside = _call(text.strip())
    if name != "":
        return text.strip() == "."
    parts = (part for _, part in _split(inside, "-:^"))
    return len(list(_split(inside, "+*/"))) > 1 or any(map(_has_several_terms, parts))


def _split(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """The parts between the separators that no bracket or quote holds, each with the one before."""
    depth, before, part = 0, "", ""
    for piece in _PIECE.findall(text):
        depth += (piece in "([{") - (piece in ")]}")
        if depth == 0 and piece in separators:
            yield before, part
            before, part = piece, ""
        else:
            part += piece
    yield before, part


def _call(text: str) -> tuple[str | None, str]:
    """The name, which may be empty, and the inside of text that is one ``name(inside)``."""
    if (match := _CALL.fullmatch("_" + text)) is None:
        return None, text
    depths = accumulate((piece == "(") - (piece == ")") for piece in _PIECE.findall(match[2]))
    return (match[1][1:], match[2]) if min(depths, default=0) >= 0 else (None, text)


def _response(text: str, found: Specials, is_defined: Callable, spell: Callable) -> str:
    name, _ = _call(text)
    if len(list(_split(text, "|"))) > 1:
        raise ValueError(
            f"The response {spell(text)!r} is not supported. Write cbind(successes, failures) or "
            "Surv(time, event), or pass weights=."
        )
    is_proportion = name in ("p", "prop", "proportion") and not is_defined(name)
    if name not in ("Surv", "cbind") and not is_proportion:
        is_one_piece = name or re.fullmatch(r"[\w.]*|`[^`]*`|\{[^{}]*\}", text)
        return text if is_one_piece else f"{{{text}}}"  # as in R, the left side is arithmetic
    call = ast.parse(text, mode="eval").body
    assert isinstance(call, ast.Call)
    keywords = {keyword.arg: keyword.value for keyword in call.keywords}
    values = call.args + [keywords.pop(key) for key in ("time", "event") if key in keywords]
    codes = list(map(ast.unparse, values))
    if name == "Surv":
        if keywords or len(codes) not in (1, 2):
            raise ValueError(
                f"{spell(text)} is not supported: only right censoring is, as Surv(time, event). "
                "Write any other likelihood by hand, under which TemperedGibbs() is still fast."
            )
        found.family, found.rows["event"] = "cox", codes[1:] or ["1"]
    elif keywords or len(codes) != 2:
        raise ValueError(
            f"{spell(text)} is not supported. Write cbind(successes, failures) for a binomial "
            "response. Several responses go to sample_many, or into a model written by hand."
        )
    else:
        found.family, found.rows["trials"] = "binomial", codes if name == "cbind" else codes[1:]
    return codes[0] if isinstance(values[0], ast.Name) else f"{{{codes[0]}}}"


def _groupings(effects: str, grouping: str, text: str) -> list[tuple[str, ...]]:
    """As in lme4, ``a:b`` is each combination, and ``a/b`` is ``a`` and ``a:b``."""
    if effects.strip() != "1":
        raise ValueError(
            f"{text} in the formula has a random slope, and only random intercepts such as "
            f"(1 | group) are supported. {_SLOPES_ADVICE}"
        )
    levels = []
    for _, level in _split(grouping, "/"):
        levels.append(tuple(_column_name(part) for _, part in _split(level, ":")))
    return list(accumulate(levels))


def _column_name(text: str) -> str:
    name, inside = _call(text.strip())
    return inside.strip() if name in (None, "", "C", "factor") else f"{name}({inside})"
