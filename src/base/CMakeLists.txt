dk_layer(base m Threads::Threads OpenSSL::Crypto ${CMAKE_DL_LIBS})
if(DK_SIMDE)
  set_source_files_properties(isa.c PROPERTIES COMPILE_DEFINITIONS DK_SIMDE)
endif()
