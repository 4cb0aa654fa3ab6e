// The mask's network. The reference is background/mask_net.py.
#pragma once

#include <functional>

#include "plane.h"
#include "tile.h"

// Fills rows [first, stop) of the first layer's input. Channel 4 f + 2 i + j is feature f at (i, j) within a cell.
using Features = std::function<void(const Tile<1>&, Size first, Size stop)>;

// For rows × columns cells: `logit` is (2 rows, 2 columns), and `wrong` is (rows, columns).
void mask_net(Size threads, const int64_t* widths, const float* weights, Size rows, Size columns,
              const Features& features, float* logit, float* wrong);
