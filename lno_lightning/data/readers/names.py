"""Names as text, and the usual ones for the state, the grid, the time and the parameter."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

# The documented name wins over the others, and those before the bar over those after it.
NAMES = {
    "u": "state states solution solutions sol usol uu snapshots trajectories data tensor | ustar",
    "x": "xs xx grid xgrid xcoordinate xcoord xcoords coords coordinates position space | xstar "
    "nodes points vertices lon longitude",
    "y": "ys yy ygrid ycoordinate ycoord ycoords | lat latitude",
    "z": "zs zz zgrid zcoordinate zcoord zcoords | depth lev",
    "t": "time times ts tt tspan teval tgrid tcoordinate | simtime tstar date datetime timestamp "
    "timesec timeseconds timems timemin timeh timehours timedays elapsedtime",
    "dt": "deltat timestep tstep δt",
    "parameter": "parameters param params par p lambda lambdas lam lmbda mu mus epsilon eps nu "
    "alpha λ μ ε ν α",
}
# Names of axes and of a table's columns that hold no physical value.
LABELS = {
    "trajectory": "trajectory trajectories traj trajectoryid trajid run runs runid id sample "
    "samples sampleid member ensemble realization realisation case simulation sim batch | ic ics "
    "icid init initial initialcondition initialconditions initialstate "
    "seed seeds rep repeat replica replicate trial draw shot instance experiment",
    "time": "step steps frame frames snapshot | iteration iter",
    "field": "fields component components species channel channels variable | variables var comp",
}
SPACE = ("x", "y", "z")
_RUN = "|".join(LABELS["trajectory"].replace("|", "").split())
# Spellings that suggest a label of the runs, where the values are whole numbers or text.
_NUMBERING = re.compile(
    r"(?i)(?!.*(ac|flu|lip|liqu|sol|gr)id$).*(id|[\W_](no|nr|num|idx))\.?|specimen|subject|animal|"
    rf"patient|plate|record(ing)?|series|({_RUN})[\W_]*(number|index|no|nr|num|#)"
)
# What programs note about a run, and what sets only its start. The last kind may be physical.
_BOOKKEEPING = re.compile(
    r"n(um)?(traj|step|sample|snap|run|frame|time|write|iter|spatial|proc).*|n?t|writes|mpi.*|"
    r".*(seed|version|elapsed|steps|date|stamp)|t(0|end|max|min|final|start)|init.*|[ux]0|created|"
    r"job.*|pid|(?P<doubtful>.*(time|number|index|count|length|duration))"
)
BRACKETS = r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]"
_CALL = re.compile(r"(Re|Im|abs|log\d*|ln|sin|cos)\(.*\)|\S+\((.*,.*|[t-z])\)")  # no unit ends it


class Address(str):
    """A path through groups. Any other name is plain text, slashes and all."""


def within(*steps: object) -> Address:
    return Address("/".join(map(str, steps)).strip("/"))


def steps(name: str) -> list[str]:
    """The groups of an address, then its own name. A slash inside brackets parts nothing."""
    return re.findall(rf"(?:{BRACKETS}|[^/])+", name) * isinstance(name, Address) or [name]


def leaf(name: str) -> str:
    return steps(name)[-1]


@lru_cache(4096, typed=True)
def parsed(name: str) -> tuple[str, str]:
    """The name to show, and the unit: "T (K)" gives both, but "d(u,x)" and "Re(u)" have none."""
    match = re.fullmatch(rf"(.+?)( *)({BRACKETS})", leaf(name))
    if not match or "=" in match[3] or (not match[2] and _CALL.fullmatch(match[0])):
        return leaf(name), ""
    return match[1], match[3][1:-1]


@lru_cache(4096, typed=True)
def plain(name: str) -> str:
    """A name without its groups, case, separators and brackets: "Delta_T (s)" gives "deltat"."""
    folded = unicodedata.normalize("NFKC", leaf(name)).casefold()
    return re.sub(rf"(?<=.)(?:{BRACKETS})|[\W_]", "", folded)


@lru_cache(4096, typed=True)
def role_of(name: str, label: bool = False) -> str | None:
    table, word = (LABELS if label else NAMES).items(), plain(name)
    return next((role for role, words in table if word in (role, *words.split())), None)


def spelling_rank(name: str, role: str) -> int:
    """0 for the documented name, 1 in another case, and more for names that are less usual."""
    word, usual = plain(name), NAMES[role].split("|")[0].split()
    doubtful = role == "t" and is_symbol(name)
    tests = parsed(name)[0] == role, word == role and not doubtful, word == "time"
    return (*tests, word in usual and not doubtful, not doubtful, True).index(True)


def is_symbol(name: str) -> bool:
    """T, TS, P and X are as likely to be quantities as the time, the parameter or the grid."""
    return len(shown := parsed(name)[0]) < 3 and shown.isupper()


def label_rank(name: str) -> int:
    """How surely it labels runs: 0 for run, 1 for seed, 2 for tsid, and 3 for any other name."""
    sure, likely = (plain(name) in words.split() for words in LABELS["trajectory"].split("|"))
    return (sure, likely, bool(_NUMBERING.fullmatch(name)), True).index(True)


def is_bookkeeping(name: str, surely: bool = False) -> bool:
    match = not is_symbol(name) and _BOOKKEEPING.fullmatch(plain(name))
    return bool(role_of(name, label=True) or (match and not (surely and match["doubtful"])))


def unnumbered(name: str) -> str:
    """What the names of several runs share: "u_run2" gives "u", and "mu0.5" gives "mu#"."""
    run = rf"(?i)[\W_]*(?<![a-z])({_RUN})[\W_]*(\d+|(?<![a-z])[a-z](?![a-z])|$)[\W_]*"
    return re.sub(r"[-+]?\d[\d.]*(e[-+]?\d+)?", "#", re.sub(run, "", name)) or "u"


def quantity(stem: str) -> str:
    """What a file's name says that it holds: "heat_run2" gives "heat", and "v1" gives "v"."""
    bare = re.sub(r"_#$|(?<=^[uvw])#$", "", unnumbered(stem))
    return stem if "#" in bare else bare


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def listed(names: Iterable[object], most: int = 12) -> str:
    words = list(map(str, names))
    return ", ".join([*words[:most], "…"] if len(words) > most else words)
