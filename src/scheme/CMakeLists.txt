# The set-up loops over weights are plain C, left to the vectoriser.
add_compile_options($<$<NOT:$<CONFIG:Debug>>:-O3>)
pkg_check_modules(GCRYPT REQUIRED IMPORTED_TARGET libgcrypt>=1.9)
dk_layer(scheme dk_ops PkgConfig::JANSSON OpenSSL::Crypto PkgConfig::GCRYPT)
