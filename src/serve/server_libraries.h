/* libmicrohttpd, GnuTLS and zlib, loaded when a server starts. */
#ifndef DK_SERVE_SERVER_LIBRARIES_H
#define DK_SERVE_SERVER_LIBRARIES_H

#include <gnutls/gnutls.h>
#include <microhttpd.h>
#include <zlib.h>

#include "base/libraries.h"

// clang-format off
#define DK_HTTPD_FUNCTIONS(X) \
    X(MHD_add_response_header) X(MHD_create_response_from_buffer) X(MHD_destroy_response) \
    X(MHD_get_connection_info) X(MHD_get_daemon_info) X(MHD_lookup_connection_value) \
    X(MHD_queue_response) X(MHD_start_daemon) X(MHD_stop_daemon) \
    X(gnutls_certificate_verify_peers) \
    X(deflate) X(deflateBound) X(deflateEnd) X(deflateInit2_) \
    X(inflate) X(inflateEnd) X(inflateInit2_) X(inflateReset)
// clang-format on

DK_DECLARE_LIBRARIES(httpd, DK_HTTPD_FUNCTIONS);

#endif
