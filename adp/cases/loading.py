"""Any CASE of the command line as a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from adp.cases.casefile import read_case_file
from adp.cases.catalogue import case_path
from adp.formats.reading import PathLike
from adp.formats.smps.files import is_smps, smps_files
from adp.formats.smps.reading import read_smps
from adp.formats.sof.reading import read_sof
from adp.model.problem import Problem
from adp.power.core.component import Component
from adp.power.sources.inflows import Inflows
from adp.power.system import System
from adp.power.water.parts import Junction
from markov.errors import InputError
from markov.records.record import Record


def read_system(case: PathLike, kinds: Sequence[type[Component]] = ()) -> System:
    """Read a system from a TOML case file, without compiling it.

    Parameters
    ----------
    case : path
        The file, or the name of a built-in case.
    kinds : sequence of Component subclass, optional
        Kinds of component of your own, which the file may list under their `section`.

    Returns
    -------
    System
        The components and the horizon. Its `problem` method compiles it.

    Raises
    ------
    InputError
        If the file cannot be read or is not a valid case. The message names the file and the field.

    Examples
    --------
    >>> power.read_system("uruguay").component("bonete").storage_hm3
    8200.0
    """
    return read_case_file(case_path(case), kinds)


def is_exchange_format(case: PathLike) -> bool:
    """Whether `case` is in StochOptFormat or SMPS, which state a problem and not a power system."""
    return is_smps(case) or str(case).lower().endswith((".json", ".json.gz"))


def load_case(
    case: PathLike = "uruguay",
    *,
    inflows: PathLike | Record | None = None,
    changes: Mapping[str, Any] | None = None,
    relax: bool = False,
) -> Problem:
    """Load a built-in case, a TOML case file, a StochOptFormat file or SMPS files as a problem.

    Parameters
    ----------
    case : path, default "uruguay"
        A name from `list_cases`, or the path of a .toml, .sof.json or .sof.json.gz file. For SMPS it is the .sto file,
        whose .cor and .tim files are found beside it; the three paths joined by commas; or a .smps file that lists
        them.
    inflows : path or Record, optional
        A record in m³/s, or its file, to use in place of the case's own.
    changes : mapping of str to object, optional
        Other values of fields, by "component.field".
    relax : bool, default False
        Whether to make any integer variables continuous.

    Returns
    -------
    Problem
        The compiled problem.

    Raises
    ------
    InputError
        If the case is unknown or invalid, or `inflows` or `changes` is given with StochOptFormat or SMPS.

    Examples
    --------
    >>> problem = adp.load_case("uruguay", changes={"bonete.storage_hm3": 9000})
    >>> problem.graph.n_stages, float(problem.design["bonete.storage_hm3"])
    (52, 9000.0)
    """
    if is_exchange_format(case):
        if inflows is not None or changes:
            raise InputError(f"{case} holds its own outcomes and numbers; inflows and changes apply to case files")
        return read_smps(*smps_files(case), relax=relax) if is_smps(case) else read_sof(case, relax=relax)
    if case_path(case).suffix.lower() != ".toml":
        raise InputError(f"{case} is not a case: expected a built-in name, or a .toml, .sof.json or .sto file")
    problem = changed_system(case, inflows, changes).problem()
    return problem.relaxed() if relax else problem


def changed_system(case: PathLike, inflows: PathLike | Record | None, changes: Mapping[str, Any] | None) -> System:
    system = read_system(case)
    fields = {} if inflows is None else _using(system, inflows)
    return system.with_fields(fields | dict(changes or {}))


def _using(system: System, inflows: PathLike | Record) -> dict[str, Any]:
    """The changes that make `inflows` the system's record, of which only the sites in use are read."""
    source = next((component for component in system.components if isinstance(component, Inflows)), None)
    if source is None:
        raise InputError(f"{system.origin} has no [inflows] table, so there is no record to replace")
    sites = [
        component.inflow for component in system.components if isinstance(component, Junction) and component.inflow
    ]
    sites = list(dict.fromkeys(sites + ([source.state_column] if source.state_column else [])))
    fields: dict[str, Any] = {"file": None, "record": None, "synthetic": None, "columns": source.columns or sites}
    fields |= {"record": inflows} if isinstance(inflows, Record) else {"file": str(inflows)}
    return {f"{source.name}.{name}": value for name, value in fields.items()}
