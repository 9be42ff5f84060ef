C     Its DYIDPJ sets a held PV, and it still has routines of its own.
      PROGRAM HABITS
      REAL*8 YO(20),YU(20),YD(20),PV(3),PU(3),PS(3),CM(3,3),T1,T2,DSE
      REAL*8 A(20,3)
      INTEGER IFXP(3),I
      DATA IFXP/0,0,1/,PV/1.D0,1.D0,7.D0/
      DO 10 I= 1,20
          YO(I)= 2.D0*DEXP(-0.7D0*I/4) + 0.01D0*DSIN(25.D0*I)
          YU(I)= 1.D0
          A(I,1)= 1.D0
   10     CONTINUE
      CALL NLLSSRR(20,3,3,30,1,0,5,IFXP,YO,YU,YD,PV,PU,PS,CM,T1,T2,DSE)
      WRITE(6,*) 'END',PV
      CALL LLSQF(20,1,20,3,YO,YU,A,YD,PV,PU,PS,CM,DSE)
      WRITE(6,*) PV(1)-SUM(YO)/20
      STOP
      END

      SUBROUTINE DYIDPJ(I,NDATA,NPTOT,YOBS,YC,PV,PD)
      INTEGER I,NDATA,NPTOT
      REAL*8 YOBS,YC,PV(3),PD(3)
      PV(3)= 1.D0/PV(2)
      PD(1)= DEXP(-PV(2)*I/4)
      YC= PV(1)*PD(1)
      PD(2)= -YC*I/4
      PD(3)= 0.D0
      END

      SUBROUTINE NLLSSRR(N,M,MX,IC,IR,IB,LP,IFXP,YO,YU,YD,PV,PU,PS,CM,
     1                   T1,T2,DSE)
      IMPLICIT REAL*8 (A-H,O-Z)
      DIMENSION IFXP(M),YO(N),YU(N),YD(N),PV(M),PU(M),PS(M),CM(MX,M)
      WRITE(6,*) 'STAND-IN'
      END

      SUBROUTINE LLSQF(N,M,MD,MX,YO,YU,A,YD,PV,PU,PS,CM,DSE)
      IMPLICIT REAL*8 (A-H,O-Z)
      DIMENSION YO(N),YU(N),A(MD,M),YD(N),PV(M),PU(M),PS(M),CM(MX,M)
      WRITE(6,*) 'STAND-IN'
      END
