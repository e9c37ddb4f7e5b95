"""What the words of a script show of its plant, beyond the values that it assigns."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Iterator
from itertools import pairwise

from ..variables import spelling
from .statements import Statement, root
from .systems import PERIOD_PLACES, is_delay
from .tokens import Token

# A call of one of these on A shows the time domain.
CONTINUOUS = {"c2d", "c2dm", "lqr", "lqrd", "lqe", "care", "icare", "lyap", "expm"}
DISCRETE = {"d2c", "dlqr", "dlqe", "dare", "idare", "dlyap", "dstep", "dlsim", "dimpulse"}
# What these return is no part of the plant, whatever it is called: [V, D] = eig(A), or [K, S, E] = lqr(A, B, Q, R).
ANALYSES = {"eig", "eigs", "svd", "schur", "jordan", "damp", "pole", "roots"}
ANALYSES |= {"lqr", "dlqr", "lqe", "lqi", "care", "dare"}
OTHER_SYSTEMS = {"uss", "genss", "pck", "ltisys", "ss2tf", "ss2zp"}  # they take (A, B, C, D), and are not followed
_RESPONSES = {"step", "impulse", "initial", "lsim"}  # given matrices, they work in continuous time
_SOLVERS = {"ode45", "ode23", "ode113", "ode15s", "ode23s", "lsode"}
_INNERMOST = re.compile(r" [({][^(){}]*[)}]")

Arguments = list[list[Token]]


def place(statement: Statement) -> str:
    return f"line {statement.start.line}"


def spaced(words: Iterable[Token]) -> str:
    return " ".join("''" if word.kind == "string" else word.text for word in words)


def outline(text: str) -> str:
    """Leave out whatever is in round or curly brackets: x ( : , k + 1 ) = A * x ( : , k ) is x = A * x."""
    while (shorter := _INNERMOST.sub("", text)) != text:
        text = shorter
    return text


def calls(statement: Statement, functions: Container[str]) -> Iterator[tuple[Token, Arguments]]:
    words = statement.words
    for i in (i for i, word in enumerate(words[:-1]) if word.text in functions and words[i + 1].text == "("):
        arguments, depth = [list[Token]()], 0
        for word in words[i + 2 :]:
            if (depth := depth + (word.text in ("(", "[", "{")) - (word.text in (")", "]", "}"))) < 0:
                break
            if depth or word.text != ",":
                arguments[-1].append(word)
            else:
                arguments.append([])
        if arguments := list(filter(None, arguments)):
            yield words[i], arguments


def inputs(statement: Statement) -> dict[str, Statement]:
    """Return what it reads, less the variables that it only replaces."""
    texts = [word.text for word in statement.words]
    at = texts.index("=") if "=" in texts else 0
    whole = {text for text, after in pairwise(texts[: at + 1]) if after not in ("(", "{", ".")}
    replaced = whole.intersection(statement.targets) - set(map(root, texts[at:]))
    return {name: by for name, by in statement.reads.items() if name not in replaced}


def argument_around(statement: Statement, word: Token) -> tuple[Token, str]:
    """Return the first word of the argument that holds this word, and the function that takes it, if any."""
    words, depth, start = statement.words, 0, None
    for i in reversed(range(words.index(word))):
        depth += (words[i].text in (")", "]", "}")) - (words[i].text in ("(", "[", "{"))
        if depth < 0 and i and words[i].text == "(" and words[i - 1].kind == "name":
            return start or words[i + 1], words[i - 1].text
        if depth < 0:
            depth, start = 0, None
        elif not depth and words[i].text == ",":
            start = start or words[i + 1]
    return word, ""


def is_property(statement: Statement) -> bool:
    """Say whether it only copies a property, as A = sys.A does."""
    return "." in statement.source and len(statement.words) == 3


def period(function: str, arguments: Arguments) -> list[Token]:
    """Return the words that give a system its sample time."""
    quoted = [each[0].text[1:-1].lower() if each[0].kind == "string" else None for each in arguments]
    at = next((i + 1 for i, text in enumerate(quoted) if text in ("ts", "z")), None)
    if at is None and not any(quoted[: PERIOD_PLACES[function] + 1]):
        at = PERIOD_PLACES[function]
    return arguments[at] if at is not None and at < len(arguments) and spaced(arguments[at]) != "0" else []


def is_discrete(statement: Statement) -> bool:
    """Say whether it works in discrete time, with whatever matrices."""
    found = calls(statement, {*DISCRETE, *PERIOD_PLACES})
    return any(call.text in DISCRETE or period(call.text, arguments) for call, arguments in found)


def is_test(statement: Statement) -> bool:
    return statement.source in ("ctrb", "obsv") or is_ctrb(statement)


def is_ctrb(statement: Statement) -> bool:
    return " = [ B A * B " in spaced(word for word in statement.words if word.text != ",")


def feeds_through(statement: Statement, name: str) -> bool:
    """Say whether it gives this variable to ss as D."""
    return any([*map(spaced, arguments[3:4])] == [name] for _, arguments in calls(statement, ("ss",)))


def has_delay(statement: Statement) -> bool:
    texts = [*(word.text for word in statement.words), ""]
    if any(is_delay(text) and texts[i + 2 : i + 4] not in (["0", ""], ["0", ")"]) for i, text in enumerate(texts)):
        return True
    laplace = {name for name, by in statement.reads.items() if by.source in ("tf", "zpk")}
    return any(
        call.text != "exp" or any(word.text in laplace for word in arguments[0])
        for call, arguments in calls(statement, ("exp", "pade", "delayss"))
    )


def has_synthesis(statements: list[Statement]) -> bool:
    """Say whether the script calls a function that takes a generalised plant."""
    return any(each.source in ("hinfsyn", "h2syn", "hinfstruct", "musyn", "lft") for each in statements)


def has_time_unit(statement: Statement) -> bool:
    """Say whether it makes a system count time in another unit than seconds."""
    texts = [word.text.strip("'\"").lower() for word in statement.words]
    return any(
        text.rpartition(".")[2] == "timeunit" and sign in ("=", ",") and not unit.startswith("sec")
        for text, sign, unit in zip(texts, texts[1:], texts[2:], strict=False)
    )


def is_scaled(statement: Statement, name: str) -> bool:
    """Say whether it multiplies a matrix by a sample time, as in A*Ts, Ts*A or Ts*(A*x)."""
    texts = ["", "", "", *(word.text for word in statement.words), "", ""]
    return any(
        texts[times] == "*" and spelling(texts[other]) in ("Ts", "dt") and (times > i - 2 or texts[i - 1] == "(")
        for i, text in enumerate(texts)
        if text == name
        for times, other in ((i + 1, i + 2), (i - 1, i - 2), (i - 2, i - 3))
    )


def makes_step(statement: Statement) -> bool:
    """Say whether it makes the matrix of one time step, as expm(A*h) and eye(n) + A*h do, or copies from one."""
    product = r"\S+ \.?\* \S+"
    text = outline(spaced(statement.words))
    if (copied := statement.reads.get(statement.source)) and text.endswith(f" = {statement.source}"):
        text = outline(spaced(copied.words))
    return bool(re.fullmatch(rf"\S+ = (expm|eye \+ {product}|{product} \+ eye)", text))


def flow(statements: list[Statement], users: list[Statement], A: str) -> str:
    """Return a line that simulates A in continuous time: by a solver, by step(A, ...), or as ss(A - B*K, ...)."""
    loop, direct = rf"(\( )?{re.escape(A)} [-+] \S+ \* ", set(users)
    loops = {each for each in users if re.match(rf"\S+ = {loop}", spaced(each.words))}
    handles = {each for each in users if each.source == "@"}
    for statement in statements:
        for call, (first, *_) in calls(statement, {*_RESPONSES, *_SOLVERS, "ss"}):
            text, by = spaced(first), statement.reads.get(first[0].text)
            if call.text in _SOLVERS:
                found = by in handles or (statement in direct and f" {A} * " in text)
            else:
                found = (by in loops and len(first) == 1) or (
                    statement in direct and bool(text == A or re.match(loop, text))
                )
            if found:
                return place(statement)
    return ""


def simulations(statements: list[Statement], users: list[Statement], A: str, B: str) -> dict[str, str]:
    """Return the line of each kind of simulation: "step" is x = A*x + B*u, "free" lacks B, and "Euler" adds to x."""
    in_loops = {outline(spaced(each.words)) for each in statements if each.refusal}
    copies = {found.groups() for text in in_loops if (found := re.match(r"(\S+) = (\S+)(?: [-+]|$)", text))}
    sums = {
        (found[1], factor)
        for text in in_loops
        if (found := re.match(r"(\S+) = \1 \+ (\S+) \* (\S+)$", text))
        for factor in found.groups()[1:]
    }
    kinds, name = dict[str, str](), re.escape(A)
    for statement in (each for each in users if each.refusal):
        text = outline(re.sub(rf"\( {name} [-+] \S+ \* [^()]*\)", A, spaced(statement.words)))  # (A - B*K)*x
        if found := re.search(rf"(?<!\S)(\S+) ==? (?:[^=]* \+ )?{name} \* (\S+)(?: [-+,\]]|$)", text):
            result, state = found.groups()
            if result == state or (state, result) in copies:
                kinds.setdefault("step" if f" {B} * " in text else "free", place(statement))
            elif (state, result) in sums:
                kinds.setdefault("Euler", place(statement))
    return kinds
