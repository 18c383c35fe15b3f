pkg_check_modules(SECCOMP REQUIRED IMPORTED_TARGET libseccomp)
dk_layer(wire dk_base OpenSSL::SSL PkgConfig::SECCOMP)

add_executable(bench-exchange EXCLUDE_FROM_ALL ${PROJECT_SOURCE_DIR}/bench/exchange.c)
target_link_libraries(bench-exchange dk_wire)
