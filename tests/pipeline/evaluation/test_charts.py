from itertools import combinations

import numpy as np
from matplotlib.colors import to_rgb

from pipeline.evaluation.charts import style_of
from pipeline.evaluation.registry import POLICIES


def test_no_two_policies_have_alike_colours():
    colours = [np.array(to_rgb(style_of(policy)["color"])) for policy in POLICIES]
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 0.14
