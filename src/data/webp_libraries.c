#include "data/webp_libraries.h"

DK_DEFINE_LIBRARIES(webp, DK_WEBP_FUNCTIONS);
