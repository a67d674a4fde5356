"""A figure that needs no pyplot. Only drawing imports this module, since matplotlib is slow to load."""

import io

from matplotlib.figure import Figure

from .._util.files import FilePath, atomic_path


class NotebookFigure(Figure):
    """A notebook shows plain figures only once pyplot has set up its back end."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def save(figure: Figure, path: FilePath) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)
