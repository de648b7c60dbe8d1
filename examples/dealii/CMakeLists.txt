cmake_minimum_required(VERSION 3.16)
find_package(deal.II 9.4 REQUIRED)
deal_ii_initialize_cached_variables()
project(adaptive CXX)
find_package(r3mg REQUIRED)

add_executable(adaptive adaptive.cc)
deal_ii_setup_target(adaptive)
target_link_libraries(adaptive r3mg::r3mg)
