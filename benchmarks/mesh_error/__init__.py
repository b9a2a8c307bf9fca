"""Problems whose continuous traces are known, to calibrate the estimate of the mesh's error."""
