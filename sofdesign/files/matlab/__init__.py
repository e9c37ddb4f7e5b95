"""What MATLAB and Octave write: scripts, .mat files and text saves."""
