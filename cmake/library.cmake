# The public functions are all in this file and these layers; the rest is linked as they need it.
add_library(darknight_library SHARED ${PROJECT_SOURCE_DIR}/src/serve/statement.c)
set_target_properties(darknight_library PROPERTIES OUTPUT_NAME darknight LINKER_LANGUAGE C
                      VERSION ${PROJECT_VERSION} SOVERSION 0)
# Its handlers of SIGBUS and fork must outlive dlclose.
target_link_options(darknight_library PRIVATE LINKER:-z,nodelete)
target_link_libraries(darknight_library PRIVATE
  -Wl,--whole-archive $<TARGET_FILE:dk_train> $<TARGET_FILE:dk_infer> $<TARGET_FILE:dk_offload>
  $<TARGET_FILE:dk_model> $<TARGET_FILE:dk_base>
  -Wl,--no-whole-archive dk_train dk_infer)
