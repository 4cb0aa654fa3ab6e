"""The categories and videos of CDnet 2014, and what has been published on them."""

from typing import NamedTuple

VIDEOS = {
    "baseline": "highway office pedestrians PETS2006",
    "cameraJitter": "badminton boulevard sidewalk traffic",
    "dynamicBackground": "boats canoe fall fountain01 fountain02 overpass",
    "intermittentObjectMotion": "abandonedBox parking sofa streetLight tramstop winterDriveway",
    "shadow": "backdoor bungalows busStation copyMachine cubicle peopleInShade",
    "thermal": "corridor diningRoom lakeSide library park",
    "badWeather": "blizzard skating snowFall wetSnow",
    "lowFramerate": "port_0_17fps tramCrossroad_1fps tunnelExit_0_35fps turnpike_0_5fps",
    "nightVideos": "bridgeEntry busyBoulvard fluidHighway streetCornerAtNight tramStation winterStreet",
    "PTZ": "continuousPan intermittentPan twoPositionPTZCam zoomInZoomOut",
    "turbulence": "turbulence0 turbulence1 turbulence2 turbulence3",
}
# Videos of other public data sets, which serve for a category that has none of its own.
STAND_INS = {
    "ClosePerson": "thermal",
    "rain": "badWeather",
    "HighwayI": "shadow",
    "CaVignal": "intermittentObjectMotion",
}

# For each category in that order, from the full colour frames of all its videos. BSUV-Net 2.0's (Tezcan, Ishwar and
# Konrad) are averaged from the cross-validation log in ozantezcan/BSUV-Net-2.0. The others are from the README of
# CASIA-IVA-Lab/ZBS. The last of each row is the overall figure.
F_MEASURES = {
    "BSUV-Net 2.0": (0.97, 0.92, 0.91, 0.83, 0.98, 0.89, 0.90, 0.84, 0.63, 0.69, 0.86, 0.857),
    "ZBS": (0.97, 0.95, 0.93, 0.88, 0.98, 0.87, 0.92, 0.74, 0.68, 0.81, 0.64, 0.852),
    "SuBSENSE": (0.95, 0.82, 0.82, 0.66, 0.90, 0.82, 0.86, 0.64, 0.56, 0.35, 0.78, 0.741),
}
TIMED_RATES, TIMED_METHODS = (0.1, 0.3, 0.5), ("DTMP", "CORPCA", "CORPCA-OF")


class Timed(NamedTuple):
    """A row of Table I in Xue, Yuan and Yang, arXiv 2012.05626."""

    shape: tuple[int, int]  # (H, W) of its one video
    fps: tuple[tuple[float, ...], ...]  # on the authors' machine, for each of those methods and rates


TABLE_I = {
    "baseline": Timed((576, 720), ((0.689, 0.684, 0.698), (0.101, 0.102, 0.101), (0.068, 0.069, 0.068))),
    "cameraJitter": Timed((240, 352), ((3.37, 3.35, 3.41), (0.452, 0.451, 0.477), (0.377, 0.379, 0.395))),
    "dynamicBackground": Timed((240, 320), ((1.32, 3.96, 4.05), (0.591, 0.595, 0.589), (0.39, 0.391, 0.388))),
    "intermittentObjectMotion": Timed((240, 320), ((3.18, 3.178, 3.34), (0.489, 0.49, 0.481), (0.326, 0.32, 0.336))),
    "shadow": Timed((240, 360), ((2.71, 2.68, 2.79), (0.391, 0.389, 0.384), (0.291, 0.298, 0.292))),
    "thermal": Timed((240, 320), ((2.234, 2.224, 2.518), (0.3436, 0.347, 0.3536), (0.255, 0.254, 0.258))),
    "badWeather": Timed((540, 720), ((0.712, 0.707, 0.741), (0.108, 0.108, 0.107), (0.069, 0.069, 0.07))),
    "lowFramerate": Timed((350, 640), ((3.44, 3.96, 3.98), (0.565, 0.562, 0.563), (0.393, 0.392, 0.394))),
    "nightVideos": Timed((420, 624), ((1.06, 1.104, 1.103), (0.159, 0.163, 0.162), (0.114, 0.118, 0.116))),
    "PTZ": Timed((368, 560), ((1.24, 1.25, 1.26), (0.176, 0.176, 0.174), (0.126, 0.126, 0.124))),
    "turbulence": Timed((480, 720), ((0.549, 0.547, 0.584), (0.088, 0.086, 0.091), (0.049, 0.049, 0.052))),
}
