"""The result of the group.lasso driver."""

from pfda_py.scalar.selection.result import SelectionResults


class GroupLassoResults(SelectionResults):
    """A selection whose steps are falling values of the sparsity penalty, at one roughness.

    Examples
    --------
    >>> from pfda_py import datasets, pfda
    >>> data = datasets.simulate_selection(1, seed=0)
    >>> fit = pfda("y ~ . + t %|% sample", data, driver="group.lasso", penalties=(0.1, 1))
    >>> sorted(fit.selected), fit.penalties
    (['x1', 'x2', 'x3', 'z1', 'z2', 'z3'], (0.1, 1.0))
    """

    @property
    def penalties(self) -> tuple[float, float]:
        """``(sparsity, roughness)`` at this step, as `pfda` takes them."""
        table = self._path.table
        return float(table["sparsity"][self.step]), float(table["roughness"][self.step])

    def _facts(self) -> dict[str, object]:
        names = ("Sparsity penalty", "Roughness penalty")
        return dict(zip(names, self.penalties, strict=True)) | super()._facts()
