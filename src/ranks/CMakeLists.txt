dk_layer(ranks dk_train dk_wire ${CMAKE_DL_LIBS})
set_source_files_properties(mpi/mpi.c PROPERTIES HEADER_FILE_ONLY ON)
add_subdirectory(mpi)
