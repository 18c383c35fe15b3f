pkg_check_modules(PHOTO REQUIRED IMPORTED_TARGET GLOBAL libjpeg spng libexif)
pkg_check_modules(ARCHIVE REQUIRED IMPORTED_TARGET GLOBAL libzip zlib)
dk_layer(data dk_seal)
dk_libraries(data archives archive_libraries.c PkgConfig::ARCHIVE)
dk_libraries(data images image_libraries.c PkgConfig::PHOTO)

# At -O2, GCC leaves loops of unknown length scalar unless it is asked.
foreach(target dk_data dk_data_avx2 dk_data_avx512)
  if(TARGET ${target})
    target_compile_options(${target} PRIVATE -ftree-vectorize)
  endif()
endforeach()
