!> A formula swept over several short sets of data at once, one in each vector lane. It gives
!> normal equations, so whoever uses it must leave the ill-conditioned to the single solver.
module srrfit_lanes
   use srrfit_base, only: dp, lanes, round_up
   use srrfit_formula_source, only: formula_source
   use srrfit_kernels, only: kernel_set, best_kernels, make_aligned
   use srrfit_operations, only: op_parameter
   use srrfit_strips, only: row_schedule
   implicit none
   private
   public :: lane_sweep

   !> It must stay where it is after begin.
   type :: lane_sweep
      integer, allocatable :: columns(:)  !< the parameters whose derivatives are wanted
      real(dp), allocatable :: point(:, :)  !< by lane and parameter; the caller sets it
      !> Of the last sweep: the upper triangle of [J | r]'[J | r], and chi2 or the deviance.
      real(dp), pointer, contiguous :: products(:, :, :) => null()
      real(dp) :: loss(lanes) = 0
      real(dp), pointer, contiguous :: residuals(:, :) => null()  !< weighted, by lane and point
      logical :: counts = .false.
      type(kernel_set) :: kernels

      type(formula_source), pointer, private :: source => null()
      type(row_schedule), private :: steps
      integer, private :: strip = 1, lengths(lanes) = 0
      real(dp), allocatable, private :: storage(:)
      real(dp), pointer, contiguous, private :: x(:, :, :) => null(), y(:, :) => null(), &
         weights(:, :) => null(), registers(:, :) => null(), uniforms(:, :) => null(), &
         rows(:) => null()
   contains
      procedure :: begin, load_x, load_y, sweep
   end type lane_sweep

contains

   !> Make room for sets of up to so many points. The source must outlive the sweep.
   subroutine begin(self, source, n_parameters, columns, n_points, n_variables, counts)
      class(lane_sweep), intent(out), target :: self
      type(formula_source), intent(in), target :: source
      integer, intent(in) :: n_parameters, columns(:), n_points, n_variables
      logical, intent(in) :: counts
      integer, parameter :: longest_strip = 10  ! points: the registers stay in the first cache
      real(dp), pointer, contiguous :: flat(:)
      integer :: n, m, used, k

      self%source => source
      self%columns = columns
      self%counts = counts
      self%kernels = best_kernels()
      call source%plan([source%formula%root, source%formula%derivatives(columns)], self%steps)
      k = round_up(max(1, n_points), longest_strip)/longest_strip
      self%strip = round_up(max(1, n_points), k)/k
      n = k*self%strip
      m = size(columns) + 1
      allocate (self%point(lanes, n_parameters), source=0.0_dp)
      call make_aligned(lanes*((n_variables + 3)*n + (self%steps%n_registers + m + 1)*self%strip + &
                               size(source%uniform) + m*m), self%storage, flat)
      self%storage = 0
      used = 0
      self%x(1:lanes, 1:n, 1:n_variables) => next(n*n_variables)
      self%y(1:lanes, 1:n) => next(n)
      self%weights(1:lanes, 1:n) => next(n)
      self%residuals(1:lanes, 1:n) => next(n)
      self%registers(1:lanes*self%strip, &
          1:self%steps%n_registers) => next(self%strip*self%steps%n_registers)
      self%rows => next(self%strip*(m + 1))
      self%uniforms(1:lanes, 1:size(source%uniform)) => next(size(source%uniform))
      self%products(1:lanes, 1:m, 1:m) => next(m*m)
      do k = 1, size(source%uniform)
         if (source%formula%nodes(1, k) < op_parameter) self%uniforms(:, &
             k) = source%formula%constants(k)
      end do

   contains

      function next(vectors) result(piece)
         integer, intent(in) :: vectors
         real(dp), pointer, contiguous :: piece(:)

         piece => flat(used + 1:used + lanes*vectors)
         used = used + lanes*vectors
      end function next

   end subroutine begin

   !> The formula's columns for one lane. They stay until others are loaded.
   subroutine load_x(self, lane, x)
      class(lane_sweep), intent(inout) :: self
      integer, intent(in) :: lane
      real(dp), intent(in) :: x(:, :)
      integer :: i, k

      do k = 1, size(x, 2)
         do i = 1, size(self%x, 2)  ! the padding has a value at which the model is no slower
            self%x(lane, i, k) = x(min(i, size(x, 1)), k)
         end do
      end do
   end subroutine load_x

   !> Its data, with a weight of zero for any that are left out.
   subroutine load_y(self, lane, y, weights)
      class(lane_sweep), intent(inout) :: self
      integer, intent(in) :: lane
      real(dp), intent(in), contiguous :: y(:), weights(:)

      call scatter(size(y), lane, y, weights, self%y, self%weights)
      self%weights(lane, size(y) + 1:self%lengths(lane)) = 0
      self%lengths(lane) = size(y)
   end subroutine load_y

   pure subroutine scatter(n, lane, y, weights, all_y, all_weights)
      integer, intent(in) :: n, lane
      real(dp), intent(in) :: y(n), weights(n)
      real(dp), intent(inout) :: all_y(lanes, n), all_weights(lanes, n)

      all_y(lane, :) = y
      all_weights(lane, :) = weights
   end subroutine scatter

   !> Sweep every lane at its point.
   subroutine sweep(self)
      class(lane_sweep), intent(inout) :: self
      integer :: first, k

      call stand(self, size(self%registers, 2), self%registers, self%uniforms, self%products)
      self%loss = 0
      associate (steps => self%steps, length => lanes*self%strip)
         do first = 1, maxval(self%lengths), self%strip
            do k = 1, size(steps%loads, 1)
               call self%kernels%fill_register(length, length, self%x(:, first:, steps%loads(k, &
                   1)), self%registers(:, steps%loads(k, 2)))
            end do
            call self%kernels%execute(size(steps%code, 2), steps%code, length/8, &
                steps%n_registers, self%registers)
            call self%kernels%add_lanes(self%strip, size(self%columns), steps%n_registers, &
                self%registers, &
               steps%outputs, self%y(:, first:), self%weights(:, first:), self%counts, self%rows, &
               self%residuals(:, first:), self%products, self%loss)
         end do
      end associate
   end subroutine sweep

   !> Work out what is the same for all the points of a lane.
   subroutine stand(self, n_registers, registers, uniforms, products)
      type(lane_sweep), intent(in) :: self
      integer, intent(in) :: n_registers
      real(dp), intent(inout) :: registers(lanes, self%strip, n_registers)
      real(dp), intent(inout) :: uniforms(lanes, size(self%source%uniform))
      real(dp), intent(out) :: products(lanes*(size(self%columns) + 1)**2)
      integer :: i, k

      associate (nodes => self%source%formula%nodes, code => self%source%uniform_code)
         do k = 1, self%source%formula%root
            if (nodes(1, k) == op_parameter) uniforms(:, k) = self%point(:, nodes(2, k))
         end do
         call self%kernels%execute(size(code, 2), code, lanes/8, size(uniforms, 2), uniforms)
      end associate
      do k = 1, size(self%steps%broadcasts, 1)
         do i = 1, self%strip
            registers(:, i, self%steps%broadcasts(k, 2)) = uniforms(:, self%steps%broadcasts(k, 1))
         end do
      end do
      products = 0
   end subroutine stand

end module srrfit_lanes
