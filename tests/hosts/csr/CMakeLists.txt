cmake_minimum_required(VERSION 3.16)
project(csr_tests CXX Fortran)
find_package(r3mg-csr REQUIRED)
find_package(Eigen3 REQUIRED NO_MODULE)

add_executable(eigen eigen.cc)
target_link_libraries(eigen Eigen3::Eigen r3mg::csr)

add_executable(arrays arrays.f90 ${R3MG_CSR_FORTRAN_MODULE})
target_link_libraries(arrays r3mg::csr)
