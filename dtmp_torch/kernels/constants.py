"""The numbers that a kernel and its reference both need. It imports nothing, since the build reads it too.

Floats are passed to the kernels when they are loaded. Integers size arrays, so they are compiled in, and a change to
one needs a new build. The shipped weights were trained with these values.
"""

# background/background_model.py. A "contrast" is the standard deviation of the background.
CLIP_LEVEL = 30.0  # contrasts: pictures are clipped to this
MIN_SPREAD = 0.01  # contrasts: the least spread that a difference is compared with
HEALED_SPREAD = 0.5  # contrasts: the spread of a place that has just been replaced, whose recovery is still rough
LIGHT_INERTIA = 0.01  # the light stays as it was where the background's variance is under this
MIN_CORRELATION = 0.7  # a frame that is less correlated with the background gets its gain from its contrast
# A frame may be blank if it is less correlated than the first of these, or if it is dimmer than the last frame by the
# second. Its scale then grows by at most the third.
BLANK_CORRELATION, BLANK_DIMMING, BLANK_GROWTH = 0.4, 6.0, 1.15
BLANK_VARIANCE = 0.05  # a frame with under this share of the background's is blank; from three times that it counts
MAX_OFFSET = 2e4  # contrasts: beyond it, rounding would pass for detail
RECENT_RATE, SETTLED_RATE = 0.25, 0.04  # the weight of a frame in the recent mean, and in the settled one
ACTIVITY_RATE = 0.02  # and in the activity
GUARD_CELLS = 2  # the background does not learn this near an object
OCCUPANCY_DECAY = 0.8  # a frame: nor for some three frames after one has gone
GHOST_RATE, GHOST_THRESHOLD = 0.25, 0.55  # the weight of a frame in the ghost score, and the score from which it heals
GHOST_FRAMES = 20.0  # that weight, and the boost below, are halved where an object has stood for this long
GHOST_DISCOUNT = 0.3  # the share of the ghost answer that is not believed where one has stood for much longer
GHOST_BOOST = 0.8  # the learning rate is raised by this times the cube of the ghost score
NEW_THRESHOLD = 0.6  # the mean ghost score from which the whole background is replaced
MAX_LOGIT = 8.0  # the most log odds of an object where the background is surely right. It is 0 at a ghost score of 0.5
STILL_SHARE = 0.2  # a masked cell is still while its change between frames is under this share of its difference
SETTLE_FRAMES, SETTLE_RATE = 5.0, 0.1  # the solver's background takes in what has stood this long, at this rate

# background/features.py
MAX_BLACK = 6.0  # contrasts: the most by which black lies below the darkest cell of the background
MIN_LIGHT = 0.1  # contrasts: added to the light on a pixel, since the dimming of a black one is only noise
MAX_SHADOW = 0.6  # the largest share of the light that a shadow is taken to remove
# Factors that bring the typical values of the network's features to about 1.
UNUSUAL_UNIT, CHANGE_UNIT, MOTION_UNIT, SPREAD_UNIT = 0.5, 5.0, 20.0, 10.0
NEW_EDGE_UNIT, OLD_EDGE_UNIT, DIMMING_EDGE_UNIT, DIMMING_UNIT, MAP_UNIT = 4.0, 5.0, 10.0, 3.0, 2.0

# background/mask_net.py
MASK_FEATURES = 16
MASK_ANSWERS = 7  # for a cell: its four pixels, whether its background is wrong, and the weights of two features
GATED_SIZE, GATED_SIGN = 0, 4  # the two features whose weight in a pixel's answer is chosen for each cell

# background/running.py
RAW_SHARE = 0.6  # of what the denoiser removed, the share that is learnt: 0 loses faint detail, and 1 keeps noise
MAX_FOLD = 0.1  # the most by which one frame's gain is moved into the basis, so that the gain keeps near 1
MIN_GAIN = 0.25  # a gain under this, or above its inverse, means that the frame or the basis is black
COVERED_WEIGHT = 1e-3  # of a covered cell in the fit of the light, so that there is a fit when all are covered

# camera/registration.py
SHAKE_REACH = 8  # the largest shake that is followed, in the mask's pixels; at most a sixth of the short side
SHAKE_ROWS = 24  # about how many of a picture's rows are compared
SHAKE_DETAIL = 0.05  # contrasts: detail counts the same from here up, so that no one edge decides
SHAKE_MARGIN = 0.1  # a shift must match better than no shift by this share of a perfect match
SHAKE_PEAK = 0.7  # the shift is the mean of those whose match is at least this share of the best

# priors/shrinkage.py and priors/quiet.py
PRIOR_WIDTH = 24  # channels of a hidden layer
MIN_ENERGY, MAX_ENERGY = 0.15, 3000.0  # the range, in noise variances, over which energies are told apart
EXCESS_MEMORY = 0.5  # the weight of the earlier frames in a stream's `excess`
MAX_DISCOUNT = 1.6  # above 1 it inverts a band of the prediction, as motion by half a wave does
MAX_EXTRA_ALPHA = 0.25  # the most that a patch adds to alpha because its gains depend on the noise
QUIET_TILE = 8  # patches in a tile

# turbo/
MAX_ALPHA = 0.95  # the extrinsic step divides by 1 - alpha. Past this, a denoiser has hardly removed anything
# What changes in a real scene, grain included, fades toward the highest frequencies. Extrapolating from "high" through
# "highest" by this many times their difference brings it to about zero, and leaves white noise as it is.
NOISE_EXTRAPOLATION = 1.25
NOISE_FRAMES = 64.0  # the time over which a stream averages its estimate of the noise
# The most by which one frame counts less than the last, as a ratio of variances, and less than all before it.
NOISE_MAX_RATIO, NOISE_MAX_CERTAINTY = 1e3, 1e4

# motion/
POSE_MAX_STEP = 0.1  # in each number of a pose
POSE_INLIER = 3.0  # a pixel's weight is a quarter once its squared misfit is this many times the typical one
POSE_GRAIN = 0.005  # a misfit below this share of the picture's brightness is as good as none
FLOW_WIDE, FLOW_WHOLE = 0.1, 0.01  # where a window has no texture, the weights of a wider one and of the whole picture
FLOW_OUTLIER = 0.3  # a pixel counts half once its misfit, squared, is this many times the picture's mean

# denoisers/matching.py
MATCH_REACH = 20  # pixels from a patch to the start of its search window
