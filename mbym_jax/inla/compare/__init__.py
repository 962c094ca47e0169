"""Line R-INLA's result up with a fit, check that the two are one posterior, and give the verdicts."""
