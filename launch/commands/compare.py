"""The command that compares the schemes."""

from launch.actions import Request
from launch.commands import terminal
from launch.errors import ScenarioError, printable
from launch.results.folder import staged
from launch.results.inputs import inputs_of
from launch.studies.compare import Equal, Lossy, run_comparison
from launch.studies.compare.page import PAGE, summary_text, write_page


def compare(
    request: Request,
    loss: str | None,
    links: str | None,
    equal: str,
    seeds: int,
    tune: bool,
    jobs: int | None,
) -> None:
    if equal not in list(Equal):
        raise ScenarioError(f'--equal is {" or ".join(Equal)}, not "{equal}"')
    if links not in (None, *Lossy):
        raise ScenarioError(f'--links is {" or ".join(Lossy)}, not "{links}"')
    try:
        losses = None if loss is None else [float(text) for text in loss.split(",")]
    except ValueError:
        raise ScenarioError(f'--loss is a list such as 0.1,0.3,0.5, not "{loss}"') from None
    scenario = request.load()
    inputs, stem = inputs_of(scenario.as_data(), request.file), f"{request.stem}-compare"
    with staged(request.out, stem, PAGE, request.overwrite, inputs) as (stage, folder):
        with terminal() as observer:
            comparison = run_comparison(
                scenario,
                losses=losses,
                seeds=seeds,
                equal=Equal(equal),
                lossy=Lossy(links) if links else None,
                tune=tune,
                jobs=jobs,
                progress=observer.progress.show,
                interrupted=observer.interrupted,
            )
        write_page(stage, comparison, request.stem)
    for line in summary_text(comparison).splitlines():
        print(printable(line))
    print(f"Page: {folder / PAGE}")
