cmake_minimum_required(VERSION 3.16)
find_package(deal.II 9.4 REQUIRED)
deal_ii_initialize_cached_variables()
project(sparse CXX)
find_package(r3mg-csr REQUIRED)

add_executable(sparse sparse.cc)
deal_ii_setup_target(sparse)
target_link_libraries(sparse r3mg::csr)
