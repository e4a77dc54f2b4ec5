import warnings

import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def r_table(shared):
    """A data frame from one of the R packages' files. R's `scale` leaves one-column matrices, which are flattened."""
    import rdata

    def frame(columns, attributes):
        return pd.DataFrame({name: np.ravel(each) if each.ndim > 1 else each for name, each in columns.items()})

    def read(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": frame}
            return rdata.read_rda(shared / "data" / "originals" / f"{name}.rda", constructor_dict=classes)[name]

    return read
