// A dielectric disk of radius 0.5 with an astroid of air cut out of it, in the box
// [-1, 1]^2, with a PML out to [-2, 2]^2.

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

// The astroid (radius cos^3 t, radius sin^3 t): a spline from each cusp to the next.
radius = 0.35;
n = 48;
For k In {0:4 * n - 1}
  t = k * Pi / (2 * n);
  Point(100 + k) = {radius * Cos(t)^3, radius * Sin(t)^3, 0};
EndFor
For i In {0:3}
  Spline(21 + i) = {100 + i * n:99 + (i + 1) * n, 100 + ((i + 1) % 4) * n};
EndFor
Curve Loop(4) = {21:24};
Plane Surface(3) = {3, 4};
Plane Surface(4) = {4};

Physical Surface("dielectric", 1) = {3};
Physical Surface("air", 2) = {2, 4};
Physical Surface("pml", 3) = {1};
Physical Curve("outer", 4) = {5:8};

Mesh.ElementOrder = 2;
