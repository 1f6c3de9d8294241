package roundel.jni

import java.lang.reflect.InvocationTargetException
import java.net.{URL, URLClassLoader}
import java.nio.file.Files

import roundel.{RoundelException, RoundelSuite}

class NativeLoaderSuite extends RoundelSuite {

  /** Has its own copy of this package, and so has yet to load the library. */
  private class Isolated(library: URL => URL = identity) extends URLClassLoader(
        Array(classOf[Library].getProtectionDomain.getCodeSource.getLocation),
        classOf[Library].getClassLoader) {

    override def loadClass(name: String, resolve: Boolean): Class[_] =
      if (!name.startsWith("roundel.jni.")) super.loadClass(name, resolve)
      else Option[Class[_]](findLoadedClass(name)).getOrElse(findClass(name))

    override def getResource(name: String): URL = library(super.getResource(name))

    def instructionSet(): Any =
      try loadClass(classOf[Library].getName).getMethod("instructionSet").invoke(null)
      catch { case e: InvocationTargetException => throw e.getCause }
  }

  private def withProperty[T](key: String, value: Any)(body: => T): T = {
    System.setProperty(key, value.toString)
    try body
    finally System.clearProperty(key)
  }

  test("two class loaders each load the library, and leave no file") {
    val folder = newFolder()
    withProperty(NativeLoader.DIRECTORY_SETTING, folder) {
      assert(new Isolated().instructionSet() == new Isolated().instructionSet())
    }
    assert(namesIn(folder).isEmpty)
  }

  test("a folder that cannot be written is named on every use, until the setting is mended") {
    val notAFolder = Files.createFile(newFolder().resolve("file"))
    val loader = new Isolated
    withProperty(NativeLoader.DIRECTORY_SETTING, notAFolder) {
      for (_ <- 1 to 3) {
        assertFails[RoundelException](notAFolder.toString, "spark.roundel.native.dir") {
          loader.instructionSet()
        }
      }
    }
    assert(loader.instructionSet() == Library.instructionSet())
  }

  test("a library that the system will not load gives the cause and the remedies") {
    val empty = Files.createFile(newFolder().resolve("empty")).toUri.toURL
    val folder = newFolder()
    withProperty(NativeLoader.DIRECTORY_SETTING, folder) {
      assertFails[RoundelException]("UnsatisfiedLinkError", "noexec", "glibc") {
        new Isolated(_ => empty).instructionSet()
      }
    }
    assert(namesIn(folder).isEmpty)
  }

  test("a jar without a library for the platform says how to build one") {
    assertFails[RoundelException]("no native library for", "cargo build") {
      new Isolated(_ => null).instructionSet()
    }
  }

  test("the property that names a library comes first, and is never passed over") {
    val missing = newFolder().resolve("missing.so")
    withProperty(NativeLoader.LIBRARY_PROPERTY, missing) {
      assertFails[RoundelException](missing.toString, NativeLoader.LIBRARY_PROPERTY) {
        new Isolated().instructionSet()
      }
    }
  }

  test("platforms are named as in the jar") {
    assert(NativeLoader.platform("Linux", "amd64") == "linux-x86_64")
    assert(NativeLoader.platform("Mac OS X", "aarch64") == "macos-aarch64")
  }
}
