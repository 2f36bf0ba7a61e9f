"""``save``, ``load`` and pickling, for the classes that users keep."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib.smpickle import load_pickle, save_pickle


class Saved:
    """Pickle as the versioned state of :mod:`qinact.persistence`."""

    def __reduce__(self) -> tuple[Any, ...]:
        from qinact import persistence  # it imports the classes that inherit this

        return persistence.restore, (persistence.state_of(self),)


class SavedResults(Saved):
    """Add statsmodels' methods for files."""

    remove_data: Any

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Call ``remove_data`` first. As in statsmodels, it changes this object too.
        """
        if remove_data:
            self.remove_data()
        save_pickle(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read saved results. The file is a pickle: open only those that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What :meth:`save` wrote.

        Returns
        -------
        QuantInactResults or GridResults
        """
        return load_pickle(fname)
