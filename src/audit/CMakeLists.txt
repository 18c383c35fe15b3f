pkg_check_modules(PNG_WRITER REQUIRED IMPORTED_TARGET spng)
dk_layer(audit dk_infer dk_train OpenSSL::Crypto PkgConfig::PNG_WRITER)
