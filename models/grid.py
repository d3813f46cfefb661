"""The paper's prior: p01 and p11 uniform on 0.1, 0.2, ..., 0.9. Its posterior is exact."""

import numpy as np

import tsrmab_ppl as tp

# Give `weights`, one per value, to favour some values over others.
prior = tp.GridPrior(values=np.arange(1, 10) / 10)
