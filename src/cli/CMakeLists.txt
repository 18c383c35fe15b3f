dk_layer(cli dk_infer dk_train dk_ranks dk_data dk_audit dk_serve)

add_executable(darknight main.c)
target_link_libraries(darknight dk_cli)
