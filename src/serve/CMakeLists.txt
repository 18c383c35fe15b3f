pkg_check_modules(HTTP_SERVER REQUIRED IMPORTED_TARGET libmicrohttpd gnutls)
# Only its headers: https.c loads libcurl when a client needs it.
pkg_check_modules(CURL REQUIRED libcurl)
dk_layer(serve dk_infer dk_seal PkgConfig::HTTP_SERVER ${CMAKE_DL_LIBS})
target_include_directories(dk_serve PRIVATE ${CURL_INCLUDE_DIRS})
