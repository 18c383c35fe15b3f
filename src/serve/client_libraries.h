/* libcurl, loaded when a client connects. */
#ifndef DK_SERVE_CLIENT_LIBRARIES_H
#define DK_SERVE_CLIENT_LIBRARIES_H

#define CURL_DISABLE_TYPECHECK
#include <curl/curl.h>

#include "base/libraries.h"

// clang-format off
#define DK_CURL_FUNCTIONS(X) \
    X(curl_easy_cleanup) X(curl_easy_getinfo) X(curl_easy_init) \
    X(curl_easy_perform) X(curl_easy_setopt) X(curl_easy_strerror)
// clang-format on

DK_DECLARE_LIBRARIES(curl, DK_CURL_FUNCTIONS);

#endif
