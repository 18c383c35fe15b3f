#include "serve/server_libraries.h"

DK_DEFINE_LIBRARIES(httpd, DK_HTTPD_FUNCTIONS);
