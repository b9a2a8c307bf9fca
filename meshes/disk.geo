// A dielectric disk of radius 0.5 in the box [-1, 1]^2, with a PML out to [-2, 2]^2.

// The cell size is 0.05 within radius 0.5, and grows to 0.15.
Field[1] = MathEval;
Field[1].F = "Min(0.15, 0.05 + 0.18 * Max(0, Sqrt(x^2 + y^2) - 0.5))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

// The box and the PML frame.
Point(1) = {-1, -1, 0};
Point(2) = {1, -1, 0};
Point(3) = {1, 1, 0};
Point(4) = {-1, 1, 0};
Point(5) = {-2, -2, 0};
Point(6) = {2, -2, 0};
Point(7) = {2, 2, 0};
Point(8) = {-2, 2, 0};
For i In {0:3}
  Line(1 + i) = {1 + i, 1 + (i + 1) % 4};
  Line(5 + i) = {5 + i, 5 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {2, 1};

// The circle of radius 0.5.
Point(10) = {0, 0, 0};
Point(11) = {0.5, 0, 0};
Point(12) = {0, 0.5, 0};
Point(13) = {-0.5, 0, 0};
Point(14) = {0, -0.5, 0};
For i In {0:3}
  Circle(11 + i) = {11 + i, 10, 11 + (i + 1) % 4};
EndFor
Curve Loop(3) = {11:14};
Plane Surface(2) = {1, 3};
Plane Surface(3) = {3};

Physical Surface("dielectric", 1) = {3};
Physical Surface("air", 2) = {2};
Physical Surface("pml", 3) = {1};
Physical Curve("outer", 4) = {5:8};

Mesh.ElementOrder = 2;
