#include "data/image_libraries.h"

DK_DEFINE_LIBRARIES(images, DK_IMAGES_FUNCTIONS);
