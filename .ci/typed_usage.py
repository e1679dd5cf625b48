"""What a type checker must accept of a user's program, and know of its values."""

from typing import assert_type

import pandas as pd

from pfda_py import CurveResults, SelectionResults, datasets, load, pfda

fit = pfda("np.log(bili) ~ day %|% id + age + sex", datasets.load("pbcseq"))
print(fit.summary())
fit.plot()
fit.save("fit.pfda")
curves: CurveResults = fit
assert_type(fit.mean_curve(), pd.DataFrame)
assert_type(fit.aic, float)
assert_type(load("fit.pfda").scores, pd.DataFrame)
fit.predict().round(1)

tecator = datasets.load("tecator")
assert_type(pfda("fat ~ curve(absorbance)", tecator).weight_curve(), pd.DataFrame)
selection: SelectionResults = pfda("fat ~ . + wavelength %|% sample", tecator, driver="flars")
