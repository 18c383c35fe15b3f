# Only this module links to Open MPI, and darknight loads it only under mpirun.
option(DK_MPI "Build the MPI module if Open MPI is found" ON)
pkg_check_modules(OPENMPI QUIET IMPORTED_TARGET GLOBAL ompi-c)
if(DK_FUZZ OR NOT (DK_MPI AND OPENMPI_FOUND))
  message(STATUS "Building without training under mpirun")
  return()
endif()

dk_module(mpi mpi.c)
target_link_libraries(dk_mpi PRIVATE PkgConfig::OPENMPI)
add_dependencies(dk_ranks dk_mpi)
