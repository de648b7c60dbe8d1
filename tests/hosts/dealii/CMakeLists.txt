cmake_minimum_required(VERSION 3.16)
find_package(deal.II 9.4 REQUIRED)
deal_ii_initialize_cached_variables()
project(forms CXX)
find_package(r3mg REQUIRED)

add_executable(forms forms.cc)
deal_ii_setup_target(forms)
target_link_libraries(forms r3mg::r3mg)

find_package(r3mg-csr REQUIRED)
add_executable(held held.cc)
deal_ii_setup_target(held)
target_link_libraries(held r3mg::csr)
