"""What the studies share: their arguments, their data and their output."""

import argparse
import os
import resource
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pooch

import adp

MOP = "https://raw.githubusercontent.com/mopmingoute/mop/cd67ff8c5cee76eb724df7ee7d60bed500b05baf/resources/"
MSPPY = "https://raw.githubusercontent.com/lingquant/msppy/bdb10ef7a674a673d7838c3efc7ec58c33e431aa/doc/source/examples/hydro_thermal/data/"
PYPSA = "https://raw.githubusercontent.com/PyPSA/PyPSA/0209b0ed0a29e7e373b92883e88999dac4dc85a1/examples/networks/scigrid-de/scigrid-de/"
ADDRESSES = {
    "uruguay/datosProcHistorico.xlt": MOP + "historicoMarkovC20Abr2023/datosProcHistorico.xlt",
    "uruguay/potenciasBase.txt": MOP + "anioBaseSemanaJun2020/potenciasBase.txt",
    "uruguay/datos.txt": MOP + "eoloSolMayo2023/datos.txt",
    "brazil/": MSPPY,
    "germany/scigrid-de/": PYPSA,
}
CHECKSUMS = dict(line.split()[::-1] for line in Path(__file__).with_name("checksums.txt").read_text().splitlines())
URUGUAY_SITES = {"bonete": "APORTE-BONETE", "palmar": "APORTE-PALMAR", "salto": "APORTE-SALTO"}


def data_file(name: str) -> Path:
    """A data file: under `ADP_DATA` if that is set, else downloaded once from its pinned address and checked."""
    if folder := os.environ.get("ADP_DATA"):
        if not (path := Path(folder) / name).exists():
            raise SystemExit(f"ADP_DATA is {folder}, which lacks {name}; add it, or unset ADP_DATA to download it")
        return path
    if name not in CHECKSUMS:
        raise SystemExit(f"{name} is not published in this form; see docs/studies.md, and set ADP_DATA to your copy")
    address = next(url + name.removeprefix(start) for start, url in ADDRESSES.items() if name.startswith(start))
    target = pooch.os_cache("jax-adp") / name
    return Path(pooch.retrieve(address, f"sha256:{CHECKSUMS[name]}", target.name, target.parent))


def data_folder(name: str) -> Path:
    """A whole folder of data files."""
    files = [data_file(own) for own in CHECKSUMS if own.startswith(f"{name}/")]
    return files[0].parent


def uruguay_record() -> adp.Record:
    """UTE's weekly inflows, 1909-2022, in m³/s."""
    return adp.read_record(data_file("uruguay/datosProcHistorico.xlt"), URUGUAY_SITES)


def uruguay_hours() -> pd.DataFrame:
    """8,760 hours: the demand of 2019 in MW, and the first year of per-unit wind and sun."""
    demand = adp.read_series(data_file("uruguay/potenciasBase.txt")).iloc[:8760, 0].to_numpy()
    # The file's columns have no headings: day, hour, two solar series, existing wind and future wind.
    traces = pd.read_csv(data_file("uruguay/datos.txt"), sep=r"\s+", skiprows=1, header=None, nrows=8760)
    return pd.DataFrame({"demand": demand, "wind": traces[4], "solar": traces[2]})


def arguments(description: str | None, **extra: dict) -> argparse.Namespace:
    """--out, --quick and `extra` options. The output folder is created."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results") / Path(parser.prog).stem, help="where to write")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    parser.add_argument("--quick", action="store_true", help="a smaller, rougher run")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    parsed = parser.parse_args()
    if any(parsed.out.glob("*")) and not parsed.overwrite:
        parsed.out = next(own for number in range(2, 10_000) if not (own := Path(f"{parsed.out}-{number}")).exists())
    parsed.out.mkdir(parents=True, exist_ok=True)
    return parsed


def show(table: pd.DataFrame, title: str, path: Path, digits: int = 2) -> None:
    """Print a table and keep it as CSV."""
    print(f"\n{title}\n{table.round(digits).to_string()}\n(written to {path})", flush=True)
    table.to_csv(path)


def peak_memory_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def save_figure(path: Path, title: str) -> None:
    """Title, save and close the current figure."""
    plt.suptitle(title)
    plt.tight_layout()
    plt.savefig(path, dpi=130)
    plt.close()
