"""Time and peak memory of whole commands, from starting Python to the report of a converged fit.

    python -m benchmarks.commands swiss_tits national help --seeds 1 2 3

Each fit starts with an empty compilation cache. `--warm` runs it a second time, with the cache that it left.
"""

import argparse
import json
import os
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import Command, median_and_range, time_command
from benchmarks.recovery import describe

CASES: dict[str, cases.Case] = {
    **{
        path.stem: partial(cases.bundled, name=path.stem)
        for path in sorted((cases.ROOT / "configs").glob("*.toml"))
        if not path.stem.endswith(("_study", "_all", "_trends"))
    },
    "national": cases.national,
    "national_rare": partial(cases.national, rare=True),
    "national_nngp": partial(cases.national, spatial="nngp"),
    "community": cases.community,
    "national_trend": cases.as_records,
    "many_species": cases.many_species,
    "grid": cases.grid,
}


def run(name: str, seed: int, options: argparse.Namespace) -> dict[str, Command]:
    if name == "help":
        return {"help": time_command(["--help"])}
    from jaxocc import load
    from jaxocc.cache import cache_folder
    from jaxocc.storage.outputs import CHECKPOINT

    originals = os.environ.get("JAXOCC_DATA") or str(cache_folder("data"))
    with tempfile.TemporaryDirectory() as scratch:
        folder, results = Path(scratch), {}
        config, out = CASES[name](folder, seed), (options.out or folder) / f"{name}-{seed}"
        if "dataset" in config.read_text():
            cases.model_of(CASES[name], seed)  # downloads what is missing, which is not to be timed
        with config.open("a") as file:
            file.writelines(f"{line}\n" for line in options.fit)
        arguments = ["fit", str(config), "--out", str(out), "--overwrite", "--device", options.device]
        for cache in ("cold", "warm") if options.warm else ("cold",):
            (out / CHECKPOINT).unlink(missing_ok=True)  # or the fit would resume, and seem quicker
            results[f"{name}, {cache}"] = time_command(arguments, JAXOCC_CACHE=scratch, JAXOCC_DATA=originals)
        if (folder / "truth.json").exists():
            print(describe(load(out / "fit.nc"), json.loads((folder / "truth.json").read_text())))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=[*CASES, "help"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--warm", action="store_true")
    parser.add_argument("--fit", nargs="+", default=[], help="more lines for the config's [fit], such as draws=20")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    options = parser.parse_args()
    for name in options.names:
        runs = [run(name, seed, options) for seed in options.seeds]
        for label in runs[0]:
            status, seconds, peak = zip(*(each[label] for each in runs), strict=True)
            print(f"{label}: exits {status}; {median_and_range(seconds)} s; {median_and_range(peak)} GB", flush=True)


if __name__ == "__main__":
    main()
