#include "serve/client_libraries.h"

DK_DEFINE_LIBRARIES(curl, DK_CURL_FUNCTIONS);
