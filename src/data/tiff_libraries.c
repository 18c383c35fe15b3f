#include "data/tiff_libraries.h"

DK_DEFINE_LIBRARIES(tiff, DK_TIFF_FUNCTIONS);
