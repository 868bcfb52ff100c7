"""How much each video will be requested at an edge: weights, refits, rhythms and calibration."""
