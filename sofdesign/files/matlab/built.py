"""Find the systems that a script builds, follow each through its changes, and say what part it plays."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

from . import uses
from .algebra import System
from .statements import Statement, root
from .systems import PERIOD_PLACES, is_delay, is_label
from .tokens import Token
from .uses import place, spaced
from .values import Values

_MAKING = {*PERIOD_PLACES, "filt", "frd", "idtf", "delayss", "sparss"}
# These give the same plant in another form.
_COPYING = {"ss", "tf", "zpk", "frd", "c2d", "d2c", "d2d", "minreal", "sminreal", "ss2ss", "canon", "xperm", "pade"}
_COPYING |= {"balreal", "balred", "modred", "prescale"}
_CONVERTING = {"ss2zp", "tf2zp", "tf2zpk", "zpkdata", "tfdata"}
_CLOSING = {"feedback", "cloop", "lft"}
_JOINING = {"series", "parallel", "append", "connect", "blkdiag", "augstate", "inv", "horzcat", "vertcat", *_CLOSING}
_PASSING = {"", *_MAKING, *_COPYING, *_JOINING}
_DESIGNS = {"lqr", "dlqr", "lqrd", "lqry", "lqi", "lqe", "dlqe", "lqg", "place", "acker", "kalman", "care", "dare"}
_DESIGNS |= {"icare", "idare", "reg", "estim", "pid", "pidstd", "pidtune", "hinfsyn", "h2syn", "mixsyn", "ncfsyn"}
# A - B*K or A - L*C in matrices; ss(A, B, K, 0), or A - B*K even in numbers; and the 1 + L under a fraction.
_STATE_FEEDBACK = re.compile(
    r"(?<!\S)(?:(?:\w+\.)?(?:A|Phi)\w*|a) [-+] (?:\( )?(?:\S+ \* )*?"
    r"(?:((?:\w+\.)?(?:[Bb]|Gam)\w*) \* |\S+ \* ((?:\w+\.)?[Cc]\w*))"
)
_GAIN_K = re.compile(r"ss \( \S+ , \S+ , (- )?K\d* , | A [-+] B \* K")
_RETURN_DIFFERENCE = re.compile(r"(?:/|inv) \( (?:1|eye \([^()]*\)) [-+] (.*)")

# Where the script's structure cannot tell, the names that textbooks use do.
_PLANT_NAMES = (r"sys|system|model", r"G|G_?s", r"P|P_?s|G_?p|\w*[pP]lant\w*|\w*[pP]rocess\w*")  # the surest last
_CONTROLLER = re.compile(
    r"[CKD](_?(\d+|[sz]|c|d|fb|ff))?|[GH]_?c\d*|sys_?c|(\w+_)?(?i:c(on)?tro?l(ler)?|comp(ensator)?|lead|pid|pi|pd)"
    r"(_\w+|\d+)?|[CKG]_?(?i:lead|lag|pid|pi)\w*"
)
_OPEN_LOOP = re.compile(r"L(_\w+|[\dos]*)|(?i:\w*loop\w*)")
_CLOSED_LOOP = re.compile(r"[TS]\w{0,3}|[HM]|(?i:sys\d*|\w*(cl|loop|fb)\w*)")


class Role(Enum):
    PLANT = auto()
    DOUBTFUL = auto()  # it seems to be no plant, but its name leaves room
    COPY = auto()
    LOOP = auto()  # open or closed
    CONTROLLER = auto()
    TERM = auto()  # such as s + 1


@dataclass(eq=False)
class Built:
    """`name` is empty for a system that is made inside a call, as in step(ss(A, B, C, D))."""

    name: str
    first: Statement
    last: Statement  # the last to set its variable
    role: Role
    operands: list[Built] = field(default_factory=list)
    on_A: bool = False  # it depends on the loose A
    replaced: Statement | None = None  # by something that is not made from it
    closed: Statement | None = None  # by feedback, under the same name

    def __str__(self) -> str:
        return f"{self.name or 'the system'} of {place(self.first)}"

    @property
    def rank(self) -> int:
        return _rank(self.name)

    def ancestry(self) -> set[Built]:
        """Return this system and all those that it is made from."""
        found, waiting = {self}, [self]
        while waiting:
            waiting += (new := set(waiting.pop().operands) - found)
            found |= new
        return found

    def value(self, values: Values) -> Any:
        return values.of(self.last, self.name)

    def value_if_run(self, values: Values) -> Any:
        """Return the value of a system that is set just once, inside a loop or a branch."""
        is_alone = self.first is self.last and root(self.name) not in self.first.reads
        return values.of(replace(self.last, refusal=None) if is_alone and self.last.refusal else self.last, self.name)


def _rank(name: str) -> int:
    own = name.rpartition(".")[2]
    return max((i for i, names in enumerate(_PLANT_NAMES, 1) if re.fullmatch(names, own)), default=0)


def built_systems(values: Values, A: str) -> list[Built]:
    """`A` names the variable that holds the loose plant's A, if there is one."""
    finder, variables = _Finder(values, A), values.script.variables
    for statement in (each for each in values.script.statements if each.runs):
        finder.read(statement)
    for each in (each for each in finder.found if each.name and not each.replaced):
        each.last = variables.get(root(each.name), each.last)  # a load or another script may have changed it
    starts = {each.first for each in finder.found if each.role is Role.PLANT}
    for each in (each for each in finder.found if each.role is Role.COPY):
        if any(original.replaced in starts for original in each.operands):
            each.role = Role.PLANT  # it keeps a plant whose variable is used again
    return [each for each in finder.found if not each.name or root(each.name) in variables]


def is_system(statement: Statement) -> bool:
    """Say whether it plainly makes a system or a controller."""
    names = {name for name, by in statement.reads.items() if by.source in _MAKING}
    return statement.source in ("pid", "pidstd", "pidtune") or any(_operands(statement.words[2:], names))


def _operands(words: list[Token], systems: Container[str]) -> Iterator[Token]:
    """Yield the systems, and the calls that make one, which give an expression its value."""
    hidden = [False]  # for each open bracket, whether it is that of a call such as step or dcgain
    for i, word in enumerate(words):
        if word.text == "@":
            return
        if word.text in ("(", "[", "{"):
            called = words[i - 1].text if i and word.text == "(" and words[i - 1].kind == "name" else ""
            if called in _MAKING and not hidden[-1]:
                yield words[i - 1]
            hidden.append(hidden[-1] or called not in _PASSING)
        elif word.text in (")", "]", "}"):
            hidden = hidden[:-1] or [False]
        elif word.text in systems and not hidden[-1]:
            yield word


class _Finder:
    def __init__(self, values: Values, A: str) -> None:
        self.values, self.A = values, A
        self.found, self.live = list[Built](), dict[str, dict[str, Built]]()  # by variable, and then by full name
        self.fed, self.on_A = set[Statement](), set[Statement]()  # those that depend on a design, and on A
        self.own = set(values.sources(values.script.variables[root(A)])) if A else set()

    def read(self, statement: Statement) -> None:
        inputs = uses.inputs(statement)
        if root(self.A) in inputs or self.on_A.intersection(inputs.values()):
            self.on_A.add(statement)
        if statement not in self.own and (
            any(uses.calls(statement, _DESIGNS - inputs.keys())) or self._feeds_back(statement.words, inputs)
        ):
            self.fed.add(statement)
        systems = {name: each for variable in inputs for name, each in self.live.get(variable, {}).items()}
        texts = [word.text for word in statement.words]
        right = statement.words[texts.index("=") + 1 :] if "=" in texts and statement.targets else []
        name = statement.start.text if statement.start.kind == "name" and right else ""
        changed = [each for target in statement.targets for each in self._follow(statement, target, inputs, right)]
        if any(each.name == name or name.startswith(f"{each.name}.") for each in changed):
            return
        words = list(_operands(right, systems)) if name and statement.targets == [root(name)] else []
        operands = list(dict.fromkeys(systems[word.text] for word in words if word.text in systems))
        role = self._role(statement, name, right, operands) if words else None
        is_named = _rank(name) and name[0] != "P" and statement.source not in uses.ANALYSES
        if role is None and is_named and {*systems, *_MAKING, *self.values.script.functions}.intersection(texts[2:]):
            role = Role.DOUBTFUL  # a function that is not known makes it
        if role:
            self.found.append(Built(name, statement, statement, role, operands, statement in self.on_A))
            self.live.setdefault(root(name), {})[name] = self.found[-1]
        if role in (None, Role.LOOP, Role.DOUBTFUL) or (role is Role.COPY and statement.source == "c2d"):
            self._unnamed(statement, inputs)

    def _feeds_back(self, words: list[Token], inputs: dict[str, Statement]) -> bool:
        """Say whether an expression holds a designed gain, or a gain times B or C."""
        text = spaced(words)
        names = (name for found in _STATE_FEEDBACK.findall(text) for name in found if root(name) in inputs)
        return (
            any(inputs.get(root(word.text)) in self.fed for word in words)
            or bool(self.A and _GAIN_K.search(text))
            or any(not isinstance(self.values.of(inputs[root(name)], name), float) for name in names)
        )

    def _follow(
        self, statement: Statement, target: str, inputs: dict[str, Statement], right: list[Token]
    ) -> Iterator[Built]:
        """Yield the systems in a variable that this statement changes, and forget those that it replaces."""
        live, start = self.live.get(target, {}), statement.start.text
        for name, each in list(live.items()):
            is_whole = target not in inputs or (start == name != target and name not in (word.text for word in right))
            is_loop = statement in self.fed or statement.source in _CLOSING
            if each.role is Role.TERM and start == name:
                del live[name]
            elif is_whole and (is_loop or not statement.refusal):
                each.replaced = statement
                del live[name]
            else:
                each.last = statement
                each.on_A |= statement in self.on_A
                if is_loop and start in (name, f"{name}.A", f"{name}.a"):
                    each.closed = each.closed or statement
                if each.role is Role.COPY and _changes(statement, name, right):
                    each.role = Role.PLANT
                yield each

    def _role(self, statement: Statement, name: str, right: list[Token], operands: list[Built]) -> Role:
        own, rank, text = name.rpartition(".")[2], _rank(name), spaced(right)
        roles = [each.role for each in operands if each.role is not Role.TERM]
        below = {word for found in _RETURN_DIFFERENCE.findall(text) for word in found.split()}
        closes = any(word.text in _CLOSING for word in right)
        closes |= any(each.name in below for each in operands if each.role is not Role.TERM)
        is_named = _CONTROLLER.fullmatch(own) and (statement in self.fed or f"ss ( {self.A} , " not in text)
        if is_named or (set(roles) == {Role.CONTROLLER} and not rank and not closes):
            return Role.CONTROLLER
        if statement in self.fed or Role.LOOP in roles or (Role.CONTROLLER in roles and len(set(roles)) > 1):
            return Role.DOUBTFUL if rank > 1 else Role.LOOP
        if closes:
            return Role.LOOP if _CLOSED_LOOP.fullmatch(own) else Role.DOUBTFUL
        if roles and (_OPEN_LOOP.fullmatch(own) or (len(roles) > 1 and re.search(r"(?i)ol\d*$|open", own))):
            return Role.LOOP
        if len(roles) == 1 and _is_copy(right, operands[0].name):
            return Role.COPY
        if len(converted := set(uses.inputs(statement).values())) == 1 and converted.pop().source in _CONVERTING:
            return Role.COPY if _is_copy(right, "") else Role.PLANT
        if statement.source == "c2d" and not roles and statement in self.on_A:
            return Role.DOUBTFUL if rank else Role.COPY  # the loose plant is sampled for later use
        value = self.values.of(statement, name)
        is_term = isinstance(value, System) and not value.is_plant and (rank != 2 or value.fraction is None)
        return Role.TERM if is_term or (own in ("s", "z") and not roles) else Role.PLANT

    def _unnamed(self, statement: Statement, inputs: dict[str, Statement]) -> None:
        """Note the systems that are made inside a statement, and any arithmetic on them that is not feedback."""
        for call, arguments in uses.calls(statement, _MAKING):
            at = statement.words.index(call)
            if self._feeds_back(statement.words[at : at + 2 + sum(len(each) + 1 for each in arguments)], inputs):
                continue
            inner = statement.inner(call, "<call>")
            start, function = uses.argument_around(statement, call)
            outer = replace(statement.inner(start, "<argument>"), refusal=statement.refusal)
            found = {outer if function == "c2d" else inner: Role.PLANT}
            if function and function not in {"c2d", *_CLOSING}:
                found[outer] = Role.DOUBTFUL
            for each, role in found.items():
                if not isinstance(value := self.values.of(each), System) or value.is_plant:
                    self.found.append(Built("", each, each, role, on_A=statement in self.on_A))


def _is_copy(right: list[Token], name: str) -> bool:
    """Say whether an expression is one system, perhaps inside calls such as c2d. With no name, any variable will do."""
    text = re.sub(rf"^(({'|'.join(_COPYING)}) \( )*", "", spaced(right))
    return bool(re.fullmatch((re.escape(name) or r"[\w.]+") + "( [,)].*)?", text)) and not re.search(r"\) [^,)]", text)


def _changes(statement: Statement, name: str, right: list[Token]) -> bool:
    """Say whether a statement that sets a system's variable changes its response."""
    start = statement.start.text
    if start == "set":
        keys = [each[0].text[1:-1] for _, arguments in uses.calls(statement, ("set",)) for each in arguments[1::2]]
    elif start.startswith(f"{name}."):
        keys = [root(start.removeprefix(f"{name}."))]
    else:
        return start in (name, "[") and not _is_copy(right, name)
    return not all(is_label(key) or is_delay(key) for key in keys)
