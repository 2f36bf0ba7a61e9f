"""``save``, ``load``, pickling and copying, for the classes that users keep."""

from __future__ import annotations

import copy
import pickle
from typing import Any

from statsmodels.iolib.smpickle import load_pickle

from qinact.common import files

# The newest that every supported Python reads.
PROTOCOL = 5


class Saved:
    """Pickle as the versioned state of :mod:`qinact.persistence`."""

    study: Any

    def __reduce__(self) -> tuple[Any, ...]:
        from qinact import persistence  # it imports the classes that inherit this

        return persistence.restore, (persistence.state_of(self),)

    # Copies don't go through the saved format, which keeps no subclass.
    def __copy__(self) -> Any:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        duplicate = memo[id(self)] = object.__new__(type(self))
        data = getattr(getattr(self, "model", self), "data", None)
        if data is not None and id(data) not in memo:
            # These never change, and patsy's objects refuse to be copied.
            info = getattr(data, "design_info", None)
            shared = [info]
            for study in self.study.each:
                shared += [study.design, study.sample, study.source]
            memo.update({id(each): each for each in shared})
            # statsmodels would copy its data by running the formula again.
            memo[id(data)] = object.__new__(type(data))
            vars(memo[id(data)]).update(copy.deepcopy(vars(data), memo))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate


class SavedResults(Saved):
    """Add statsmodels' methods for files."""

    remove_data: Any

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file.

        If that fails, it raises, this object keeps its data, and a file at the path stays as
        it was.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write.
        remove_data : bool
            Leave the subjects' data out. As in statsmodels, this object loses it too.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        files.write(pickle.dumps(saved, protocol=PROTOCOL), fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Read saved results. The file is a pickle: open only those that you trust.

        Parameters
        ----------
        fname : str, path or binary file
            What :meth:`save` wrote.

        Returns
        -------
        QuantInactResults, GridResults or TimeLost
        """
        try:
            return load_pickle(fname)
        except (EOFError, pickle.UnpicklingError) as error:
            # The class stays, since a program may read a stream until EOFError.
            raise type(error)(
                f"{files.name_of(fname)} is cut short, or is not one that save wrote. Copy it "
                "again, or save the results again."
            ) from error
