package roundel

package object util {

  /** `scala.util.Using.resource`, which Scala 2.12 lacks. */
  private[roundel] def closing[R <: AutoCloseable, T](resource: R)(body: R => T): T =
    try body(resource)
    finally resource.close()
}
