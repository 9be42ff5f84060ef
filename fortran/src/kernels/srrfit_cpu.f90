!> The two routines of cpu.c.
module srrfit_cpu
   use, intrinsic :: iso_c_binding, only: c_double, c_int, c_int64_t
   implicit none
   private
   public :: cpu_level, prefetch

   character(len=*), parameter, public :: kernel_names(0:2) = &
      [character(len=8) :: "baseline", "avx2", "avx512"]

   interface
      !> The best kernel that this CPU can run.
      pure integer(c_int) function cpu_level() bind(c, name="srrfit_cpu_level")
         import :: c_int
         implicit none
      end function cpu_level

      !> Ask for count elements to be brought into the cache, skip elements after from.
      subroutine prefetch(from, skip, count) bind(c, name="srrfit_prefetch")
         import :: c_double, c_int64_t
         implicit none
         real(c_double), intent(in) :: from
         integer(c_int64_t), value, intent(in) :: skip, count
      end subroutine prefetch
   end interface
end module srrfit_cpu
