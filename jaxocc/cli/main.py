"""The `jaxocc` command. Heavy imports wait until a command needs them."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxocc._version import __version__
from jaxocc.cli.messages import BAD_INPUT, FAILED, OUT_OF_TIME, escape_what_cannot_be_encoded, plain_errors
from jaxocc.errors import InputError, JaxoccWarning

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
Out = Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the results already in that folder.")]
Device = Annotated[
    str | None, typer.Option(help="Where to run. By default, on a GPU if JAX sees one.", metavar="cpu|gpu|auto")
]


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxocc {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_version)] = False,
) -> None:
    """Fit Bayesian occupancy models. New here? Try `jaxocc demo`."""
    escape_what_cannot_be_encoded()


@app.command()
def fit(
    config: Annotated[Path, typer.Argument(help="A TOML file with [data], [model] and [fit].")],
    out: Out = Path("out"),
    overwrite: Overwrite = False,
    device: Device = None,
) -> None:
    """Fit the model in a config, and write fit.nc, summary.csv and report.html.

    If it is stopped, the same command resumes. Exits 0 when done, 2 on bad input, and 3 if time ran out before
    convergence (the results are still written).
    """
    with plain_errors():
        from jaxocc.cli.fitting import fit_config

        if not fit_config(config, out, overwrite, device):
            raise typer.Exit(OUT_OF_TIME)


@app.command()
def check(
    config: Annotated[Path, typer.Argument(help="A config for `jaxocc fit`, or one with a section named batch.")],
) -> None:
    """Read a config and its data without fitting: say what would be fitted, and list the problems.

    Exits 0 if there are none, and 2 otherwise.
    """
    with plain_errors():
        from jaxocc.cli.checking import check_config

        if not check_config(config):
            raise typer.Exit(BAD_INPUT)


@app.command()
def predict(
    fit: Annotated[Path, typer.Argument(help="A fit.nc, or the folder that holds it.")],
    table: Annotated[Path, typer.Argument(help="The covariates: a table, a GeoTIFF, or a folder of GeoTIFFs.")],
    out: Annotated[Path, typer.Option(help="A .csv file, or .tif for a GeoTIFF.", metavar="FILE")] = Path(
        "predictions.csv"
    ),
    what: Annotated[str | None, typer.Option(help="Such as detection. By default occupancy, or composition.")] = None,
    prob: Annotated[float, typer.Option(help="The probability that an interval holds.")] = 0.95,
    draws: Annotated[int, typer.Option(help="The most posterior draws to use.")] = 400,
    typical: Annotated[bool, typer.Option("--typical", help="For an average site and season.")] = False,
    crs: Annotated[str | None, typer.Option(help="The map of the sites' x and y, such as EPSG:27700.")] = None,
    season: Annotated[list[str] | None, typer.Option(help="With GeoTIFFs; by default the last. Repeatable.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
) -> None:
    """Predict at the rows of a table, and write each one's mean, sd and interval."""
    with plain_errors(), warnings.catch_warnings():
        from jaxocc.fitting.fit import Fit
        from jaxocc.storage import netcdf
        from jaxocc.surveys.raster_rows import in_seasons

        if out.exists() and (not overwrite or any(each.exists() and out.samefile(each) for each in (fit, table))):
            raise InputError(
                f"{out} already exists. Choose another file with --out{'' if overwrite else ', or add --overwrite'}."
            )
        warnings.simplefilter("default", JaxoccWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        unread = ("sampler_state", "running")  # most of a large fit, and no prediction reads them
        loaded = Fit(*netcdf.read(fit / "fit.nc" if fit.is_dir() else fit, unread))
        source = in_seasons(table, season) if season else table
        loaded.predict_summary(source, what, out=out, prob=prob, draws=draws, typical=typical, crs=crs)
        print(f"Wrote {out}")


@app.command()
def study(
    config: Annotated[Path, typer.Argument(help="A TOML file with [model], [truth], [design], [grid] and so on.")],
    out: Out = Path("out"),
    replicates: Annotated[int | None, typer.Option(help="Run this many, in place of the config's.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another study in that folder.")] = False,
    device: Device = None,
) -> None:
    """Simulate and fit many data sets, and write estimates.csv, summary.csv and report.html.

    If it is stopped, the same command resumes.
    """
    with plain_errors():
        from jaxocc.cli.fitting import resumable
        from jaxocc.studies import Study, store

        planned = Study.from_config(config)
        print(planned, flush=True)
        with resumable(out / store.NAME):
            where: Any = device or "auto"
            print(planned.run(out, replicates=replicates, overwrite=overwrite, progress=True, device=where))
        print(f"Wrote estimates.csv, summary.csv and report.html in {out}")
        print(f"Open the report: {(out / 'report.html').resolve()}")


@app.command()
def demo(out: Out = Path("jaxocc-demo"), device: Device = None) -> None:
    """Simulate a small bird community and fit it. Nothing is downloaded."""
    with plain_errors():
        from jaxocc.cli.demo import write_demo
        from jaxocc.cli.fitting import fit_config

        config = write_demo(out)
        fit_config(config, config.parent, False, device)


@app.command()
def batch(
    config: Annotated[Path, typer.Argument(help="A FastOcc config that lists any number of species, or none for all.")],
    out: Out = Path("out"),
    scheduler: Annotated[str | None, typer.Option(help="Use this dask cluster.", metavar="ADDRESS")] = None,
    workers: Annotated[
        int | None, typer.Option(help="Local workers. By default, as cores and memory allow.", metavar="N", min=1)
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit every species of a scheme, and write species.csv, index.csv, indicator.csv and overview.html.

    The same command again does only what is left. Exits 0 when done, 1 if a species failed, 2 on bad input, and 3 if
    one ran out of time. The other species' results are still written.
    """
    with plain_errors():
        from jaxocc.cli.batch import run_batch

        shortfall = run_batch(config, out, scheduler, workers, overwrite)
        if any(shortfall):
            raise typer.Exit(FAILED if shortfall.failed else OUT_OF_TIME)
