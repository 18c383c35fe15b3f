#include "data/archive_libraries.h"

DK_DEFINE_LIBRARIES(archives, DK_ARCHIVES_FUNCTIONS);
