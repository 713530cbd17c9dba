"""Writing all that is made from a folder's cells: the tables, the page and its figures."""

import functools

from jaxga.experiments.report import markup, page, pdf
from jaxga.experiments.report.figures import Figures
from jaxga.experiments.results import tables
from jaxga.experiments.results.folder import INDEX, OUTPUTS, REPORT, Folder
from jaxga.experiments.results.outcomes import read_outcomes
from jaxga.experiments.results.ranking import ranking_of


def rebuild(folder: Folder) -> None:
    """Write them again from the stored cells."""
    if folder.index() is None:
        raise ValueError(f"{folder.path} has no {INDEX}; name the folder that a sweep wrote, its --out")
    with folder.locked():
        write_outputs(folder)


def write_outputs(folder: Folder, with_figures: bool = True) -> None:
    """Drawing the PDFs takes long. Without `with_figures`, those that are still up to date are kept."""
    index = folder.index()
    assert index is not None
    outcomes, figures = read_outcomes(folder, index), Figures(None if with_figures else folder.extras())
    ranking = ranking_of([outcome for outcome in outcomes if outcome.finished])
    text = markup.page(f"Sweep of {index['name']}", page.sections(index, outcomes, ranking, figures))
    writers = tables.writers(folder, outcomes, ranking)
    writers[REPORT] = lambda file: file.writelines([text.encode("utf-8", "backslashreplace")])
    for name in filter(writers.__contains__, OUTPUTS):
        with folder.writing(name) as file:
            writers.pop(name)(file)
    extras = {name: (None, writer) for name, writer in writers.items()}
    charts = [(name, each) for name, each in figures.charts.items() if each is not None]
    folder.write_extras(
        extras | {name: (each.checksum(), functools.partial(pdf.write, each)) for name, each in charts}
    )
