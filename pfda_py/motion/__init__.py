"""From raw recordings of two hands to curves and scalars for `pfda` (Cheng, 2016, chapter 6).

Every function takes a long frame, with a row for each moment of each recording, and returns a new
frame. `by` names the column or columns that tell recordings apart. Axes are x across, y up and z
from front to back; a position is the names of its three columns.
"""

from pfda_py.motion.curves import segment, smooth
from pfda_py.motion.geometry import angles, normalize
from pfda_py.motion.summaries import kinematics

__all__ = ["angles", "kinematics", "normalize", "segment", "smooth"]
