"""A figure that needs no pyplot. Only drawing imports this module, since matplotlib is slow to load."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """A figure that shows itself in a notebook. A plain one needs pyplot to set up a back end first."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
